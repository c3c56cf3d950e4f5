//! Real Spark servers on loopback, for as long as a test holds them.

use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Child;

use rustix::process::{Pid, Signal, kill_process_group};

use crate::project::{Project, virtualenv, wait_until};

/// A process and all that it starts, killed when dropped.
pub struct Server(pub Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
        let _ = self.0.wait();
    }
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

fn start(project: &Project, name: &str, program: &str, arguments: &str) -> Server {
    let home = PathBuf::from(project.python("import pyspark; print(pyspark.__path__[0], end='')"));
    let log = fs_err::File::create(project.outside.join(format!("{name}.log"))).unwrap().into_file();
    let mut command = project.program(home.join("bin").join(program));
    command.args(arguments.split_whitespace()).current_dir(&project.outside).process_group(0);
    command
        .env("SPARK_HOME", home)
        .env("PYSPARK_PYTHON", virtualenv().join("bin/python"))
        .env("SPARK_DAEMON_MEMORY", "512m");
    Server(
        command.env("SPARK_LOCAL_DIRS", &project.outside).stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap(),
    )
}

pub fn await_port(port: u16) {
    wait_until("the server listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
}

pub struct Cluster {
    pub url: String,
    pub workers: Vec<Server>,
    _master: Server,
}

impl Cluster {
    /// A standalone master with two workers of one core each.
    pub fn start(project: &Project) -> Self {
        let (port, class) = (free_port(), "org.apache.spark.deploy");
        let url = format!("spark://127.0.0.1:{port}");
        project.write("../daemons.conf", "spark.master.rest.enabled=false\n");
        let common = "--host 127.0.0.1 --webui-port 0 --properties-file daemons.conf";
        let master = start(project, "master", "spark-class", &format!("{class}.master.Master {common} --port {port}"));
        await_port(port);
        let worker = |name: &str| {
            let work = project.outside.join(name);
            let arguments =
                format!("{class}.worker.Worker {common} --cores 1 --memory 1g --work-dir {} {url}", work.display());
            start(project, name, "spark-class", &arguments)
        };
        let workers = vec![worker("worker-0"), worker("worker-1")];
        wait_until("both workers have registered", || {
            project.read("../master.log").matches("Registering worker").count() == 2
        });
        Self { url, workers, _master: master }
    }
}

/// A Spark Connect server, and its URL.
pub fn connect_server(project: &Project) -> (Server, String) {
    let port = free_port();
    let arguments = format!(
        "--class org.apache.spark.sql.connect.service.SparkConnectServer --master local[2] --conf spark.ui.enabled=false \
         --conf spark.connect.grpc.binding.address=127.0.0.1 --conf spark.connect.grpc.binding.port={port}"
    );
    let server = start(project, "connect", "spark-submit", &arguments);
    await_port(port);
    (server, format!("sc://127.0.0.1:{port}"))
}
