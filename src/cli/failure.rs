//! How a command ends.

use std::fmt::{self, Display};

pub type Result<T> = std::result::Result<T, Failure>;

/// The end of a command that did its work.
pub enum Outcome {
    Done,
    /// The key or the namespace that was named.
    Absent,
    DamageFound,
    /// The user was asked, and said no.
    Declined,
}

#[derive(Debug)]
pub enum Failure {
    /// Whoever reads the output has seen enough, as `head` does.
    ClosedPipe,
    /// One key, value or row is wrong. A load can go on with the next.
    BadData(String),
    Fatal(String),
}

impl Failure {
    /// Rewords the failure, keeping its kind.
    pub fn map(self, reword: impl FnOnce(String) -> String) -> Self {
        match self {
            Self::ClosedPipe => Self::ClosedPipe,
            Self::BadData(message) => Self::BadData(reword(message)),
            Self::Fatal(message) => Self::Fatal(reword(message)),
        }
    }
}

impl Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::ClosedPipe => "the output was closed",
            Self::BadData(message) | Self::Fatal(message) => message,
        })
    }
}

impl From<crate::base::Error> for Failure {
    fn from(error: crate::base::Error) -> Self {
        Self::Fatal(error.to_string())
    }
}

pub fn bad_data<T>(message: impl Into<String>) -> Result<T> {
    Err(Failure::BadData(message.into()))
}

pub fn fatal<T>(message: impl Into<String>) -> Result<T> {
    Err(Failure::Fatal(message.into()))
}

/// Says what was being done when a system call failed.
pub trait Context<T> {
    fn context(self, doing: impl Display) -> Result<T>;
}

impl<T> Context<T> for std::io::Result<T> {
    fn context(self, doing: impl Display) -> Result<T> {
        self.or_else(|error| fatal(format!("{doing}: {error}")))
    }
}
