//! HTTP requests with timeouts and retries.

use std::sync::Arc;
use std::time::Duration;
use std::{env, fs, thread};

use ureq::config::ConfigBuilder;
use ureq::http::Request;
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};
use ureq::typestate::AgentScope;
use ureq::{Agent, Proxy};

use crate::base::{Error, ErrorKind, Result};

const ATTEMPTS: u32 = 6;
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(100);
/// No reply that hashkv asks for is longer than this.
const MAX_REPLY_BYTES: u64 = 32 << 20;

pub struct Client(Agent);

pub struct Reply {
    pub status: u16,
    pub etag: String,
    pub body: Vec<u8>,
}

/// The value of the first of these environment variables that is set and not empty.
pub fn variable(names: &[&str]) -> Option<String> {
    names.iter().filter_map(|name| env::var(name).ok()).map(|value| value.trim().to_owned()).find(|it| !it.is_empty())
}

impl Client {
    /// A client that uses the proxy and the certificates that the environment names.
    pub fn for_bucket(timeout: Duration) -> Result<Self> {
        #[allow(deprecated, reason = "the other provider adds post-quantum key exchange, but takes minutes to build")]
        let tls = TlsConfig::builder()
            .root_certs(root_certificates()?)
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()));
        Ok(Self(config(timeout).proxy(Proxy::try_from_env()).tls_config(tls.build()).build().new_agent()))
    }

    /// A client that uses no proxy, because the metadata service's answers are secret.
    pub fn for_metadata() -> Self {
        Self(config(Duration::from_secs(2)).proxy(None).build().new_agent())
    }

    /// Repeats a request while it fails in a way that may pass. `action` completes the sentence "cannot".
    pub fn send(&self, action: &str, request: Request<&[u8]>) -> Result<Reply> {
        let mut problem = String::new();
        for attempt in 0..ATTEMPTS {
            if attempt > 0 {
                thread::sleep((FIRST_RETRY_DELAY * (1 << (attempt - 1))).mul_f64(0.5 + fastrand::f64()));
            }
            problem = match self.send_once(request.clone()) {
                Ok(reply) if reply.is_temporary_failure() => reply.describe(),
                Ok(reply) => return Ok(reply),
                Err(error) => error.to_string(),
            };
        }
        Err(Error::new(ErrorKind::Io, format!("cannot {action}: {problem} ({ATTEMPTS} attempts)")))
    }

    fn send_once(&self, request: Request<&[u8]>) -> std::result::Result<Reply, ureq::Error> {
        let has_body = matches!(request.method().as_str(), "PUT" | "POST");
        let mut response = if has_body { self.0.run(request)? } else { self.0.run(request.map(drop))? };
        let etag = response.headers().get("etag").and_then(|etag| etag.to_str().ok()).unwrap_or_default().to_owned();
        let body = response.body_mut().with_config().limit(MAX_REPLY_BYTES).read_to_vec()?;
        Ok(Reply { status: response.status().as_u16(), etag, body })
    }
}

fn config(timeout: Duration) -> ConfigBuilder<AgentScope> {
    Agent::config_builder()
        .http_status_as_error(false)
        .max_redirects(0)
        .max_idle_connections_per_host(8)
        .timeout_resolve(Some(timeout))
        .timeout_connect(Some(timeout))
        .timeout_per_read(Some(timeout))
        .timeout_per_write(Some(timeout))
}

fn root_certificates() -> Result<RootCerts> {
    let Some(path) = variable(&["AWS_CA_BUNDLE"]) else { return Ok(RootCerts::WebPki) };
    let refuse = |problem: String| Error::new(ErrorKind::InvalidArgument, format!("AWS_CA_BUNDLE {path:?}: {problem}"));
    let mut certificates = Vec::new();
    for item in parse_pem(&fs::read(&path).map_err(|error| refuse(error.to_string()))?) {
        if let PemItem::Certificate(certificate) = item.map_err(|error| refuse(error.to_string()))? {
            certificates.push(certificate);
        }
    }
    if certificates.is_empty() {
        return Err(refuse("the file has no certificate in PEM format".into()));
    }
    Ok(RootCerts::new_with_certs(&certificates))
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The text of an element of S3's error document.
    pub fn error_field(&self, name: &str) -> Option<String> {
        let text = self.text();
        let (_, rest) = text.split_once("<Error")?.1.split_once(&format!("<{name}>"))?;
        Some(rest.split_once('<')?.0.to_owned())
    }

    /// Status 409 means that two conditional writes overlapped. The retry tells which one has won.
    fn is_temporary_failure(&self) -> bool {
        match self.status {
            400 => self.error_field("Code").is_some_and(|code| code == "RequestTimeout"),
            status => matches!(status, 408 | 409 | 429 | 500 | 502..),
        }
    }

    fn describe(&self) -> String {
        let fields = ["Code", "Message"].into_iter().filter_map(|name| self.error_field(name));
        fields
            .fold(format!("the server answered with status {}", self.status), |text, field| format!("{text}: {field}"))
    }

    /// Fails unless the status says that the request succeeded.
    pub fn check(self, action: &str) -> Result<Self> {
        if (200..300).contains(&self.status) { Ok(self) } else { Err(self.into_error(action)) }
    }

    pub fn into_error(self, action: &str) -> Error {
        Error::new(ErrorKind::InvalidArgument, format!("cannot {action}: {}", self.describe()))
    }
}
