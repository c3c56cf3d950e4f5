//! An S3 client with the user's credentials.
//!
//! Left to itself the library would not read `~/.aws`, and with no keys it would ask the machine's
//! metadata address for a role. That happens here only if the user says so.

use std::collections::HashMap;
use std::env;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use configparser::ini::Ini;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::{BackoffConfig, ClientConfigKey, ObjectStore, RetryConfig};

const INSTANCE_ROLE: &str = "CKB_AWS_INSTANCE_ROLE";

/// The client, and the secrets that it holds.
pub fn connect(bucket: &str) -> Result<(Arc<dyn ObjectStore>, Vec<String>), String> {
    let mut builder = AmazonS3Builder::from_env().with_bucket_name(bucket);
    let has = |builder: &AmazonS3Builder, key| {
        builder.get_config_value(&key).is_some_and(|value| !value.is_empty() && value != "false")
    };
    let has_credentials = |builder: &AmazonS3Builder| {
        has(builder, Key::AccessKeyId)
            || has(builder, Key::SkipSignature)
            || (has(builder, Key::WebIdentityTokenFile) && has(builder, Key::RoleArn))
    };
    let name = env::var("AWS_PROFILE").unwrap_or_else(|_| "default".into());
    let keys = [
        ("aws_access_key_id", Key::AccessKeyId),
        ("aws_secret_access_key", Key::SecretAccessKey),
        ("aws_session_token", Key::Token),
    ];
    let (profile, takes_keys) = (profile(&name)?, !has_credentials(&builder));
    for (entry, key) in
        keys.into_iter().filter(|_| takes_keys).chain([("region", Key::Region), ("endpoint_url", Key::Endpoint)])
    {
        let is_free = !has(&builder, key) && (key != Key::Region || !has(&builder, Key::DefaultRegion));
        if let Some(value) = profile.get(entry).filter(|_| is_free) {
            builder = builder.with_config(key, value);
        }
    }
    if !has_credentials(&builder) && !env::var(INSTANCE_ROLE).is_ok_and(|value| ["1", "true"].contains(&value.as_str()))
    {
        return Err(format!(
            "there are no AWS credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, put keys in the profile `{name}`, or set {INSTANCE_ROLE}=1 to use this machine's role"
        ));
    }
    let secrets =
        keys.iter().filter_map(|(_, key)| builder.get_config_value(key)).filter(|secret| secret.len() > 3).collect();
    let is_plain_http = [Key::Endpoint, Key::S3Endpoint]
        .iter()
        .any(|key| builder.get_config_value(key).is_some_and(|url| url.starts_with("http://")));
    let backoff =
        BackoffConfig { init_backoff: Duration::from_millis(50), max_backoff: Duration::from_secs(1), base: 2.0 };
    let store = builder
        .with_allow_http(is_plain_http)
        .with_retry(RetryConfig { backoff, max_retries: 8, retry_timeout: Duration::from_secs(4) })
        // Its limit is on a whole request, however large. Each caller bounds its own waits.
        .with_config(Key::Client(ClientConfigKey::Timeout), "1day")
        .build();
    Ok((Arc::new(store.map_err(|cause| cause.to_string())?), secrets))
}

/// The entries of a profile in the config file, and over them those in the credentials file.
fn profile(name: &str) -> Result<HashMap<String, String>, String> {
    let mut entries = HashMap::new();
    for (variable, file) in [("AWS_CONFIG_FILE", "config"), ("AWS_SHARED_CREDENTIALS_FILE", "credentials")] {
        let path = env::var_os(variable).map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".aws").join(file)));
        let Some((text, path)) = path.and_then(|path| Some((fs_err::read_to_string(&path).ok()?, path))) else {
            continue;
        };
        // The parser's own message could quote a line with a key in it.
        let mut sections = Ini::new_cs().read(text).map_err(|_| format!("{} cannot be parsed", path.display()))?;
        let section = sections.remove(&format!("profile {name}")).or_else(|| sections.remove(name));
        entries.extend(section.into_iter().flatten().filter_map(|(key, value)| Some((key, value?))));
    }
    Ok(entries)
}
