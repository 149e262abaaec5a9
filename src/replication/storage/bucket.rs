//! A target that is a bucket of an S3-compatible service.

use std::fmt::Display;
use std::ops::Range;
use std::time::Duration;

use jiff::Timestamp;
use rusty_s3::actions::{CreateMultipartUpload, ListObjectsV2};
use rusty_s3::{Bucket, Method, S3Action, UrlStyle, signing};
use ureq::http::Request;

use super::credentials::CredentialSource;
use super::http::{Client, Reply, variable};
use super::{BucketSettings, Target, Visit};
use crate::base::units::MIB;
use crate::base::{Error, ErrorKind, Result};
use crate::fs::File;

const SIGNATURE_LIFETIME: Duration = Duration::from_secs(3_600);
const PART_BYTES: u64 = 8 * MIB;
/// S3's limit for one multipart upload.
const MAX_PARTS: u64 = 10_000;

pub struct BucketTarget {
    bucket: Bucket,
    prefix: String,
    credentials: CredentialSource,
    client: Client,
}

impl BucketTarget {
    pub fn new(name: &str, prefix: &str, settings: &BucketSettings) -> Result<Self> {
        let credentials = CredentialSource::new(settings.uses_instance_credentials)?;
        let region = variable(&["AWS_REGION", "AWS_DEFAULT_REGION"]).unwrap_or("us-east-1".into());
        let (endpoint, style) = match variable(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]) {
            Some(endpoint) => (endpoint, UrlStyle::Path),
            // Amazon's certificate does not cover a host name that has a bucket's dots in it.
            None if name.contains('.') => (format!("https://s3.{region}.amazonaws.com"), UrlStyle::Path),
            None => (format!("https://s3.{region}.amazonaws.com"), UrlStyle::VirtualHost),
        };
        let refuse = |problem: &dyn Display| {
            let message = format!(
                "cannot use bucket {name:?} at {endpoint:?}: {problem}; an endpoint looks like https://host:port"
            );
            Error::new(ErrorKind::InvalidArgument, message)
        };
        let url = endpoint.parse().map_err(|error| refuse(&error))?;
        let bucket = Bucket::new(url, style, name.to_owned(), region).map_err(|error| refuse(&error))?;
        Ok(Self { bucket, prefix: prefix.to_owned(), credentials, client: Client::for_bucket(settings.timeout)? })
    }

    /// Returns an object's key, and the words for an error message about it.
    fn key_and_action(&self, verb: &str, name: &str) -> (String, String) {
        let key = format!("{}{name}", self.prefix);
        let action = format!("{verb} \"s3://{}/{key}\"", self.bucket.name());
        (key, action)
    }

    fn send<'a, A: S3Action<'a>>(
        &self,
        action: &str,
        mut call: A,
        header: Option<(&'static str, String)>,
        body: &[u8],
    ) -> Result<Reply> {
        let mut request = Request::builder().method(A::METHOD.to_str());
        if let Some((name, value)) = header {
            request = request.header(name, &value);
            call.headers_mut().insert(name, value);
        }
        let request = request.uri(call.sign(SIGNATURE_LIFETIME).as_str()).body(body);
        self.client.send(action, request.map_err(|error| unexpected(action, error))?)
    }

    /// The library's own request has `uploads=1`. S3 documents that parameter without a value, and some servers insist.
    fn begin_upload(&self, key: &str, action: &str) -> Result<Reply> {
        let credentials = self.credentials.get()?;
        let url = signing::sign(
            &Timestamp::now(),
            Method::Post,
            self.bucket.object_url(key),
            credentials.key(),
            credentials.secret(),
            credentials.token(),
            self.bucket.region(),
            SIGNATURE_LIFETIME.as_secs(),
            [("uploads", "")].into_iter(),
            [].into_iter(),
        );
        let request = Request::post(url.as_str()).body(&[][..]).map_err(|error| unexpected(action, error))?;
        self.client.send(action, request)?.check(action)
    }

    fn upload_parts(&self, key: &str, action: &str, upload: &str, file: &File, range: Range<u64>) -> Result<()> {
        let part_bytes = PART_BYTES.max((range.end - range.start).div_ceil(MAX_PARTS));
        let mut etags = Vec::new();
        for (number, start) in (1..).zip(range.clone().step_by(part_bytes as usize)) {
            let part = file.read_vec(start, part_bytes.min(range.end - start))?;
            let credentials = self.credentials.get()?;
            let call = self.bucket.upload_part(Some(&credentials), key, number, upload);
            etags.push(self.send(action, call, None, &part)?.check(action)?.etag);
        }
        let credentials = self.credentials.get()?;
        let call =
            self.bucket.complete_multipart_upload(Some(&credentials), key, upload, etags.iter().map(String::as_str));
        let body = call.clone().body();
        let reply = self.send(action, call, None, body.as_bytes())?.check(action)?;
        // This call can fail after the server has already sent status 200.
        if reply.error_field("Code").is_some() { Err(reply.into_error(action)) } else { Ok(()) }
    }
}

fn unexpected(action: &str, problem: impl Display) -> Error {
    Error::new(ErrorKind::InvalidArgument, format!("cannot {action}: {problem}"))
}

impl Target for BucketTarget {
    fn claim(&mut self, _file_mode: u32) -> Result<bool> {
        Ok(false)
    }

    fn create(&self, name: &str, bytes: &[u8]) -> Result<bool> {
        let (key, action) = self.key_and_action("write", name);
        let credentials = self.credentials.get()?;
        let call = self.bucket.put_object(Some(&credentials), &key);
        let reply = self.send(&action, call, Some(("if-none-match", "*".into())), bytes)?;
        if reply.status == 412 { Ok(false) } else { reply.check(&action).map(|_| true) }
    }

    fn upload(&self, name: &str, file: &File, range: Range<u64>) -> Result<()> {
        if range.end - range.start <= PART_BYTES {
            // If the object exists, an attempt whose answer was lost has created it.
            return self.create(name, &file.read_vec(range.start, range.end - range.start)?).map(drop);
        }
        let (key, action) = self.key_and_action("write", name);
        let reply = self.begin_upload(&key, &action)?;
        let begun = CreateMultipartUpload::parse_response(&reply.text()).map_err(|error| unexpected(&action, error))?;
        let outcome = self.upload_parts(&key, &action, begun.upload_id(), file, range);
        if outcome.is_err()
            && let Ok(credentials) = self.credentials.get()
        {
            let call = self.bucket.abort_multipart_upload(Some(&credentials), &key, begun.upload_id());
            let _ = self.send(&action, call, None, &[]);
        }
        outcome
    }

    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Result<Option<usize>> {
        let (key, action) = self.key_and_action("read", name);
        let credentials = self.credentials.get()?;
        let range = format!("bytes={offset}-{}", offset + buffer.len().max(1) as u64 - 1);
        let reply =
            self.send(&action, self.bucket.get_object(Some(&credentials), &key), Some(("range", range)), &[])?;
        let bytes = match reply.status {
            206 => &reply.body[..],
            // The server has sent the whole object.
            200 => reply.body.get(offset as usize..).unwrap_or_default(),
            // The range starts after the end of the object.
            416 => &[],
            404 if reply.error_field("Code").is_none_or(|code| code != "NoSuchBucket") => return Ok(None),
            _ => return Err(reply.into_error(&action)),
        };
        let len = bytes.len().min(buffer.len());
        buffer[..len].copy_from_slice(&bytes[..len]);
        Ok(Some(len))
    }

    fn list(&self, prefix: &str, after: &str, visit: Visit<'_>) -> Result<()> {
        let (key_prefix, action) = self.key_and_action("list", prefix);
        let mut next_page: Option<String> = None;
        loop {
            let credentials = self.credentials.get()?;
            let mut call = self.bucket.list_objects_v2(Some(&credentials));
            call.with_prefix(key_prefix.as_str());
            match next_page {
                Some(token) => call.with_continuation_token(token),
                None if !after.is_empty() => call.with_start_after(format!("{}{after}", self.prefix)),
                None => {}
            }
            let reply = self.send(&action, call, None, &[])?.check(&action)?;
            let page = ListObjectsV2::parse_response(&reply.text()).map_err(|error| unexpected(&action, error))?;
            for name in page.contents.iter().filter_map(|object| object.key.strip_prefix(&self.prefix)) {
                // Some tools create an empty object to stand for a folder.
                if name > after && !name.ends_with('/') && visit(name)?.is_break() {
                    return Ok(());
                }
            }
            next_page = page.next_continuation_token;
            if next_page.is_none() {
                return Ok(());
            }
        }
    }

    fn remove(&self, name: &str) -> Result<()> {
        let (key, action) = self.key_and_action("remove", name);
        let credentials = self.credentials.get()?;
        let reply = self.send(&action, self.bucket.delete_object(Some(&credentials), &key), None, &[])?;
        if reply.status == 404 { Ok(()) } else { reply.check(&action).map(drop) }
    }
}
