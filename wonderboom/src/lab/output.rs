//! Printing a command's result, as text or as JSON.

use std::io::{self, Write};

use anyhow::Result;

#[derive(clap::Args)]
pub(crate) struct OutputArgs {
    /// Print JSON, and nothing else on standard output
    #[arg(long)]
    json: bool,
}

impl OutputArgs {
    /// Prints `result` as JSON, or as the text that `describe` makes. A closed pipe is not an
    /// error.
    pub(crate) fn print<T: serde::Serialize>(
        &self,
        result: &T,
        describe: impl FnOnce(&T) -> String,
    ) -> Result<()> {
        let text = if self.json {
            serde_json::to_string(result)?
        } else {
            describe(result)
        };
        match writeln!(io::stdout(), "{text}") {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            written => Ok(written?),
        }
    }
}

/// Formats a probability with enough digits to tell it from zero and from one.
pub(crate) fn probability(value: f64) -> String {
    match value {
        0.0 | 1.0 => value.to_string(),
        ..0.001 => format!("{value:.3e}"),
        0.9999.. => format!("1 - {:.3e}", 1.0 - value),
        _ => format!("{value:.5}"),
    }
}
