//! A real S3 server and a real HDFS on loopback, and a relay that makes a server misbehave.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::cluster::{Server, await_port, free_port};
use crate::project::{Output, Project, virtualenv, wait_until};

pub const SECRET: &str = "dummy-secret-key";

pub struct Remote {
    pub url: String,
    /// Holds the servers' files and logs, and has the variables by which to reach them.
    pub home: Project,
    pub port: u16,
    servers: Vec<Server>,
}

fn serve(home: &Project, name: &str, command: &mut Command) -> Server {
    let log = fs_err::File::create(home.root.join(format!("{name}.log"))).unwrap().into_file();
    Server(command.process_group(0).stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap())
}

impl Remote {
    pub fn folder() -> Self {
        let home = Project::new("");
        Self { url: format!("{}/shared", home.root.display()), home, port: 0, servers: Vec::new() }
    }

    pub fn s3() -> Self {
        let (mut home, port) = (Project::new(""), free_port());
        let endpoint = format!("http://127.0.0.1:{port}");
        let keys = [("ACCESS_KEY_ID", "dummy-id"), ("SECRET_ACCESS_KEY", SECRET), ("REGION", "us-east-1")];
        let places =
            [("ENDPOINT_URL", &*endpoint), ("METADATA_ENDPOINT", &endpoint), ("EC2_METADATA_DISABLED", "true")];
        for (name, value) in
            keys.into_iter().chain(places).chain([("CONFIG_FILE", "none"), ("SHARED_CREDENTIALS_FILE", "none")])
        {
            home = home.with_env(&format!("AWS_{name}"), value);
        }
        let mut command = home.program(virtualenv().join("bin/python"));
        let server =
            serve(&home, "s3", command.args(["-m", "moto.server", "-H", "127.0.0.1", "-p", &port.to_string()]));
        await_port(port);
        home.python("import boto3; boto3.client('s3').create_bucket(Bucket='team')");
        Self { url: "s3://team/shared".into(), home, port, servers: vec![server] }
    }

    pub fn hdfs() -> Self {
        let (home, port) = (Project::new(""), free_port());
        let mut settings = vec![
            ("fs.defaultFS", format!("hdfs://127.0.0.1:{port}")),
            ("hadoop.tmp.dir", format!("{}/data", home.root.display())),
            ("dfs.replication", "1".into()),
            ("dfs.webhdfs.enabled", "false".into()),
            ("dfs.datanode.hostname", "localhost".into()),
            ("dfs.namenode.datanode.registration.ip-hostname-check", "false".into()),
        ];
        let addresses = [
            "dfs.namenode.http-address",
            "dfs.datanode.address",
            "dfs.datanode.http.address",
            "dfs.datanode.ipc.address",
        ];
        settings.extend(addresses.map(|name| (name, "127.0.0.1:0".into())));
        let properties = settings
            .iter()
            .map(|(name, value)| format!("<property><name>{name}</name><value>{value}</value></property>"));
        let xml = format!("<configuration>{}</configuration>", String::from_iter(properties));
        ["conf/core-site.xml", "conf/hdfs-site.xml"].iter().for_each(|file| home.write(file, &xml));
        home.shell("mkdir -p conf/webapps/{hdfs,datanode,static}");
        let name_node = "hdfs.server.namenode.NameNode";
        Output::of(hadoop(&home, name_node).args(["-format", "-force"]).spawn().unwrap()).ok();
        let mut servers = vec![serve(&home, "namenode", &mut hadoop(&home, name_node))];
        await_port(port);
        servers.push(serve(&home, "datanode", &mut hadoop(&home, "hdfs.server.datanode.DataNode")));
        let remote = Self { url: format!("hdfs://127.0.0.1:{port}/shared"), home, port, servers };
        wait_until("HDFS takes a file", || {
            remote.hdfs_shell(&["-put", "-f", "conf/core-site.xml", "/probe"]).code == Some(0)
        });
        remote
    }

    pub fn hdfs_shell(&self, arguments: &[&str]) -> Output {
        Output::of(hadoop(&self.home, "fs.FsShell").args(arguments).spawn().unwrap())
    }

    /// A project that can reach the server.
    pub fn client(&self, pipeline: &str) -> Project {
        self.home.colleague(pipeline).with_packages()
    }

    /// Writes a file below `url` with the store's own client, or deletes it.
    pub fn set(&self, path: &str, bytes: Option<&[u8]>) {
        let url = format!("{}/{path}", self.url);
        self.home.write_bytes("upload", bytes.unwrap_or_default());
        match (url.strip_prefix("s3://team/"), url.starts_with("hdfs:"), bytes) {
            (Some(key), _, Some(_)) => drop(
                self.home.python(&format!("import boto3; boto3.client('s3').upload_file('upload', 'team', {key:?})")),
            ),
            (Some(key), _, None) => drop(
                self.home
                    .python(&format!("import boto3; boto3.client('s3').delete_object(Bucket='team', Key={key:?})")),
            ),
            (_, true, Some(_)) => drop(self.hdfs_shell(&["-put", "-f", "upload", &url]).ok()),
            (_, true, None) => drop(self.hdfs_shell(&["-rm", "-r", &url]).ok()),
            (.., Some(bytes)) => self.home.write_bytes(&url, bytes),
            (.., None) => fs_err::remove_file(url).unwrap(),
        }
    }

    /// What the S3 server has been asked while `work` ran.
    pub fn requests_during(&self, work: impl FnOnce()) -> Vec<String> {
        let before = self.home.read("s3.log").len();
        work();
        self.home.read("s3.log")[before..].lines().filter(|line| line.contains("HTTP/1.1")).map(str::to_owned).collect()
    }

    pub fn stop(&mut self) {
        self.servers.clear();
    }
}

fn hadoop(home: &Project, class: &str) -> Command {
    let mut command = home.program("java");
    command.args([
        "-Xmx256m",
        "-XX:TieredStopAtLevel=1",
        "--add-opens",
        "java.base/java.lang=ALL-UNNAMED",
        "--add-opens",
        "java.base/java.nio=ALL-UNNAMED",
    ]);
    command.args([
        "-cp",
        &format!("conf:{}/hadoop/pyspark/jars/*", virtualenv().display()),
        &format!("org.apache.hadoop.{class}"),
    ]);
    command
}

/// Stands before an HTTP server.
pub struct Relay {
    pub endpoint: String,
    /// So many connections are answered with 503.
    pub refusals: AtomicUsize,
    /// After so many bytes in either direction, it passes nothing more, as a server that has stopped.
    pub allowance: AtomicUsize,
}

impl Relay {
    pub fn before(port: u16) -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let relay = Arc::new(Self { endpoint, refusals: 0.into(), allowance: usize::MAX.into() });
        let own = relay.clone();
        std::thread::spawn(move || listener.incoming().flatten().for_each(|client| own.take(client, port)));
        relay
    }

    fn take(self: &Arc<Self>, mut client: TcpStream, port: u16) {
        if spend(&self.refusals, 1) {
            let _ = client.read(&mut [0; 65536]);
            let _ = client.write_all(b"HTTP/1.1 503 Slow Down\r\nContent-Length: 0\r\nConnection: close\r\n\r\n");
            return;
        }
        let server = TcpStream::connect(("127.0.0.1", port)).unwrap();
        for (mut from, mut to) in [(client.try_clone().unwrap(), server.try_clone().unwrap()), (server, client)] {
            let relay = self.clone();
            std::thread::spawn(move || {
                let mut chunk = [0; 8192];
                while let Ok(length @ 1..) = from.read(&mut chunk) {
                    if !spend(&relay.allowance, length) {
                        relay.allowance.store(0, Ordering::SeqCst);
                        break;
                    } else if to.write_all(&chunk[..length]).is_err() {
                        break;
                    }
                }
                let _ = to.shutdown(Shutdown::Both);
            });
        }
    }
}

fn spend(budget: &AtomicUsize, amount: usize) -> bool {
    budget.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(amount)).is_ok()
}
