//! Progress bars. They are drawn only on a terminal, and only after the work has run for `DELAY`.

use std::io::{self, IsTerminal, Read};
use std::ops::ControlFlow;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use crate::base::Progress;

const DELAY: Duration = Duration::from_millis(200);

/// The bar is erased when its last clone is dropped.
#[derive(Clone)]
pub struct Meter {
    bar: ProgressBar,
    wanted: bool,
}

impl Meter {
    pub fn bytes(label: &str, total: Option<u64>) -> Self {
        let template = match total {
            Some(_) => "{msg} [{wide_bar}] {bytes} of {total_bytes}, {eta} left",
            None => "{msg} {bytes}, {bytes_per_sec}",
        };
        Self::new(label, total, template)
    }

    pub fn items(label: &str, total: u64) -> Self {
        Self::new(label, Some(total), "{msg} [{wide_bar}] {human_pos} of {human_len}, {eta} left")
    }

    fn new(label: &str, total: Option<u64>, template: &str) -> Self {
        let style = ProgressStyle::with_template(template).expect("the templates are constants");
        let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden())
            .with_style(style.progress_chars("=> "))
            .with_message(label.to_owned());
        Self { bar, wanted: io::stderr().is_terminal() }
    }

    pub fn only_if(mut self, wanted: bool) -> Self {
        self.wanted &= wanted;
        self
    }

    pub fn advance(&self, amount: u64) {
        if self.wanted {
            self.reveal();
            self.bar.inc(amount);
        }
    }

    /// Advances by every byte read from `source`.
    pub fn wrap(&self, source: impl Read) -> impl Read {
        Metered { source, meter: self }
    }

    /// Hides the bar while `print` runs.
    pub fn suspend(&self, print: impl FnOnce()) {
        self.bar.suspend(print);
    }

    fn reveal(&self) {
        if self.bar.is_hidden() && self.bar.elapsed() >= DELAY {
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        }
    }
}

struct Metered<'a, R> {
    source: R,
    meter: &'a Meter,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.source.read(buffer)?;
        self.meter.advance(length as u64);
        Ok(length)
    }
}

/// Runs one of the engine's long operations under a bar.
pub fn watch<T>(label: &str, work: impl FnOnce(crate::base::OnProgress<'_>) -> T) -> T {
    let meter = Meter::bytes(label, Some(0));
    work(&mut |progress: Progress| {
        if meter.wanted {
            meter.reveal();
            meter.bar.set_length(progress.total_bytes);
            meter.bar.set_position(progress.done_bytes);
        }
        ControlFlow::Continue(())
    })
}
