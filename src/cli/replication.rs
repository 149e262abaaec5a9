//! `replicate` and `replica`, and the flags for a bucket.

use std::path::PathBuf;
use std::time::Duration;

use clap::ValueHint;
use clap::builder::TypedValueParser;

use super::failure::{Outcome, Result};
use super::stats::Format;
use super::{folder, output, prometheus, readable};
use crate::base::units::parse_duration;
use crate::replication::{Address, BucketSettings, Replica, ReplicationSettings, Status, moment, replicate};

pub fn address_parser() -> impl TypedValueParser<Value = Address> {
    folder::parser().try_map(Address::parse)
}

pub fn notify(message: &str) {
    output::print_stderr(message);
}

#[derive(clap::Args)]
#[command(next_help_heading = "For a bucket")]
pub struct BucketFlags {
    /// Get keys from the EC2 metadata service, and not from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
    #[arg(long)]
    instance_credentials: bool,
    /// Try a request again if it makes no progress for this long
    #[arg(long, value_name = "DURATION", default_value = "20s", value_parser = parse_duration)]
    timeout: Duration,
}

impl BucketFlags {
    pub fn settings(&self) -> BucketSettings {
        BucketSettings { uses_instance_credentials: self.instance_credentials, timeout: self.timeout }
    }
}

/// Ship every synced commit to a folder or a bucket, until stopped
///
/// It runs beside the store's writers, which need no change. hashkv restore brings back the latest
/// state or any kept moment. For a bucket, set AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_REGION,
/// and AWS_ENDPOINT_URL if the service is not Amazon's.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv replicate shop /mnt/replicas/shop
  hashkv replicate shop s3://backups/shop --keep 30d")]
pub struct Replicate {
    /// The store's folder
    #[arg(value_hint = ValueHint::DirPath, value_parser = folder::parser())]
    dir: PathBuf,
    /// A folder, or s3://bucket/prefix
    #[arg(value_hint = ValueHint::DirPath, value_parser = address_parser())]
    target: Address,
    /// How far back every moment stays restorable, or "forever"
    #[arg(long, value_name = "DURATION", default_value = "7d", value_parser = parse_keep)]
    keep: Keep,
    /// Start with a full copy, even if another copy of the store has taken the target over
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    bucket: BucketFlags,
}

#[derive(Clone)]
struct Keep(Option<Duration>);

fn parse_keep(text: &str) -> crate::base::Result<Keep> {
    let is_forever = ["forever", "off"].iter().any(|word| text.trim().eq_ignore_ascii_case(word));
    Ok(Keep(if is_forever { None } else { Some(parse_duration(text)?) }))
}

impl Replicate {
    pub fn run(self) -> Result<Outcome> {
        let settings =
            ReplicationSettings { keep: self.keep.0, is_forced: self.force, bucket: self.bucket.settings(), notify };
        replicate(&self.dir, self.target, settings)?;
        Ok(Outcome::Done)
    }
}

/// Show which moments a replica can restore, and its lag
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv replica s3://backups/shop
  hashkv replica /mnt/replicas/shop --store shop --format prometheus")]
pub struct ShowReplica {
    /// A folder, or s3://bucket/prefix
    #[arg(value_hint = ValueHint::DirPath, value_parser = address_parser())]
    target: Address,
    /// Also show how far the replica is behind this store, or how far this standby is behind the replica
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath, value_parser = folder::parser())]
    store: Option<PathBuf>,
    /// How to print the figures
    #[arg(long, value_enum, default_value = "text", ignore_case = true)]
    format: Format,
    #[command(flatten)]
    bucket: BucketFlags,
}

impl ShowReplica {
    pub fn run(self) -> Result<Outcome> {
        let replica = Replica::open(self.target, &self.bucket.settings())?;
        let status = Status::read(&replica, self.store.as_deref())?;
        output::print(match self.format {
            Format::Text => to_text(&status),
            Format::Json => to_json(&status),
            Format::Prometheus => prometheus::of_replica(&replica.address.to_string(), &status),
        })?;
        Ok(Outcome::Done)
    }
}

fn to_text(status: &Status) -> String {
    let mut lines = vec![
        format!("restorable from  {}", moment::format_with_zone(status.earliest_time)),
        format!("last commit      {}", moment::format_with_zone(status.latest_time)),
        format!("latest state     {}", readable::size(status.bytes)),
    ];
    lines.extend(status.lag.map(|lag| format!("lag              {}", readable::duration(lag))));
    lines.join("\n")
}

fn to_json(status: &Status) -> String {
    let lag = status.lag.map_or("null".into(), |lag| lag.as_millis().to_string());
    let Status { earliest_time, latest_time, bytes, .. } = status;
    format!(r#"{{"earliest_ms":{earliest_time},"latest_ms":{latest_time},"bytes":{bytes},"lag_ms":{lag}}}"#)
}
