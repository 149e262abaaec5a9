//! The outcomes and errors of a command, which determine its exit status.

use std::fmt::{self, Display};

pub type Result<T> = std::result::Result<T, Failure>;

/// The result of a command that ran to completion.
pub enum Outcome {
    Done,
    /// The requested key or namespace does not exist.
    Absent,
    DamageFound,
}

#[derive(Debug)]
pub enum Failure {
    /// The reader of the output closed the pipe, as `head` does.
    ClosedPipe,
    /// The user was asked, and said no.
    Declined,
    /// One key, value or row is wrong. A load can go on with the next.
    BadData(String),
    Fatal(String),
}

impl Failure {
    /// Rewords the failure, keeping its kind.
    pub fn map(self, reword: impl FnOnce(String) -> String) -> Self {
        match self {
            Self::ClosedPipe | Self::Declined => self,
            Self::BadData(message) => Self::BadData(reword(message)),
            Self::Fatal(message) => Self::Fatal(reword(message)),
        }
    }
}

impl Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::ClosedPipe => "the output was closed",
            Self::Declined => "nothing was changed",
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
