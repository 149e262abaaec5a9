//! The keys for a bucket: from the environment, or, only on request, from the cloud's metadata service.

use std::time::{Duration, Instant};

use rusty_s3::Credentials;
use ureq::http::Request;

use super::http::{Client, variable};
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::Lock;

const METADATA_ENDPOINT: &str = "http://169.254.169.254";
/// The service offers new keys at least five minutes before the old ones expire.
const REFRESH_PERIOD: Duration = Duration::from_secs(120);

pub enum CredentialSource {
    Environment(Credentials),
    /// The last keys that the service gave, and when it did.
    Instance(Lock<Option<(Credentials, Instant)>>),
}

impl CredentialSource {
    pub fn new(uses_instance_credentials: bool) -> Result<Self> {
        if uses_instance_credentials {
            return Ok(Self::Instance(Lock::default()));
        }
        Credentials::from_env().map(Self::Environment).ok_or_else(|| {
            Error::new(
                ErrorKind::InvalidArgument,
                "a bucket needs keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or pass --instance-credentials",
            )
        })
    }

    pub fn get(&self) -> Result<Credentials> {
        let mut cached = match self {
            Self::Environment(credentials) => return Ok(credentials.clone()),
            Self::Instance(cached) => cached.lock(),
        };
        match &*cached {
            Some((credentials, fetched)) if fetched.elapsed() < REFRESH_PERIOD => Ok(credentials.clone()),
            _ => Ok(cached.insert((fetch_from_instance()?, Instant::now())).0.clone()),
        }
    }
}

/// Uses version 2 of EC2's instance metadata protocol.
fn fetch_from_instance() -> Result<Credentials> {
    const ACTION: &str = "get credentials from the metadata service";
    let endpoint = variable(&["AWS_EC2_METADATA_SERVICE_ENDPOINT"]).unwrap_or(METADATA_ENDPOINT.into());
    let malformed = || Error::new(ErrorKind::InvalidArgument, format!("cannot {ACTION}: its answer is malformed"));
    let client = Client::for_metadata();
    let ask = |method: &str, path: &str, header: &str, value: &str| -> Result<String> {
        let url = format!("{}/latest/{path}", endpoint.trim_end_matches('/'));
        let request = Request::builder().method(method).uri(url).header(header, value).body(&[][..]);
        Ok(client.send(ACTION, request.map_err(|_| malformed())?)?.check(ACTION)?.text())
    };
    let token = ask("PUT", "api/token", "x-aws-ec2-metadata-token-ttl-seconds", "60")?;
    let ask_for_role = |role: &str| {
        ask("GET", &format!("meta-data/iam/security-credentials/{role}"), "x-aws-ec2-metadata-token", token.trim())
    };
    let document = ask_for_role(ask_for_role("")?.lines().next().ok_or_else(malformed)?)?;
    let document: serde_json::Value = serde_json::from_str(&document).map_err(|_| malformed())?;
    let field = |name: &str| document[name].as_str().ok_or_else(malformed);
    Ok(Credentials::new_with_token(field("AccessKeyId")?, field("SecretAccessKey")?, field("Token")?))
}
