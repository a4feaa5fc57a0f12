//! Forwards the `tracing` events of libp2p and discv5 to the process's log, on request.
//!
//! Until [`log_libraries`] is called there is no subscriber, and the libraries format nothing.
//! Spans are never recorded.

use std::fmt::{self, Write};
use std::str::FromStr;

use anyhow::{Context, Result};
use slog::Logger;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber, span};

/// The tag of forwarded records. They have passed their own filter, so the log's level does not
/// apply to them.
pub(super) const TAG: &str = "library";

/// The prefixes of the targets that can be logged. The HTTP libraries are left out, because their
/// events can hold URLs with credentials.
const LIBRARIES: [&str; 3] = ["libp2p", "discv5", "multistream_select"];

/// Selects the library events to log.
///
/// It is parsed from a list such as `info,libp2p_gossipsub=debug,discv5=off`. A bare level applies
/// to all the libraries, and the longest matching target prefix overrides it. There is no `trace`
/// level, at which the libraries print the contents of packets.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LibraryFilter {
    /// Target prefixes, each with the most verbose level to log.
    directives: Vec<(String, LevelFilter)>,
}

impl LibraryFilter {
    fn level_of(&self, target: &str) -> LevelFilter {
        if !is_library(target) {
            return LevelFilter::OFF;
        }
        self.directives
            .iter()
            .filter(|(prefix, _)| target.starts_with(prefix))
            .max_by_key(|(prefix, _)| prefix.len())
            .map_or(LevelFilter::OFF, |(_, level)| *level)
    }
}

impl FromStr for LibraryFilter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let directives = text.split(',').map(parse_directive);
        Ok(Self {
            directives: directives.collect::<Result<_, _>>()?,
        })
    }
}

fn is_library(target: &str) -> bool {
    LIBRARIES.iter().any(|name| target.starts_with(name))
}

fn parse_directive(text: &str) -> Result<(String, LevelFilter), String> {
    let (target, level) = text.split_once('=').unwrap_or(("", text));
    // Crate names have hyphens, but their targets have underscores.
    let target = target.trim().replace('-', "_");
    if !target.is_empty() && !is_library(&target) {
        return Err(format!(
            "the target `{target}` starts with none of {}",
            LIBRARIES.join(", ")
        ));
    }
    let level = match level.trim().to_ascii_lowercase().as_str() {
        "off" => LevelFilter::OFF,
        "error" => LevelFilter::ERROR,
        "warn" => LevelFilter::WARN,
        "info" => LevelFilter::INFO,
        "debug" => LevelFilter::DEBUG,
        other => {
            return Err(format!(
                "`{other}` is not a level; write LEVEL or TARGET=LEVEL, with off, error, warn, \
                 info or debug"
            ));
        }
    };
    Ok((target, level))
}

/// Writes the library events that `filter` selects to `log`, for the rest of the process's life.
///
/// Fails if the process already has a global `tracing` subscriber.
pub fn log_libraries(log: &Logger, filter: LibraryFilter) -> Result<()> {
    let bridge = Bridge {
        log: log.clone(),
        filter,
    };
    tracing::subscriber::set_global_default(bridge).context("cannot log the libraries' events")
}

/// A `tracing` subscriber that writes to a slog logger.
struct Bridge {
    log: Logger,
    filter: LibraryFilter,
}

impl Subscriber for Bridge {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= self.filter.level_of(metadata.target())
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        self.filter.directives.iter().map(|(_, level)| *level).max()
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = Line::default();
        event.record(&mut line);
        let text = escape_controls(&(line.message + &line.fields));
        let target = event.metadata().target();
        match *event.metadata().level() {
            Level::ERROR => slog::error!(self.log, #TAG, "{}", text; "target" => target),
            Level::WARN => slog::warn!(self.log, #TAG, "{}", text; "target" => target),
            Level::INFO => slog::info!(self.log, #TAG, "{}", text; "target" => target),
            _ => slog::debug!(self.log, #TAG, "{}", text; "target" => target),
        }
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}

/// An event's message, and its other fields in the log's `, key: value` form.
#[derive(Default)]
struct Line {
    message: String,
    fields: String,
}

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        _ = match field.name() {
            "message" => write!(self.message, "{value:?}"),
            name => write!(self.fields, ", {name}: {value:?}"),
        };
    }
}

/// Events can quote a peer's text, such as a topic name, which must not be able to forge a line.
fn escape_controls(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_prefix_sets_the_level_of_a_library_and_of_nothing_else() {
        let filter: LibraryFilter = "libp2p-gossipsub=debug, INFO,discv5=off".parse().unwrap();
        assert_eq!(
            filter.level_of("libp2p_gossipsub::behaviour"),
            LevelFilter::DEBUG
        );
        assert_eq!(filter.level_of("libp2p_swarm"), LevelFilter::INFO);
        assert_eq!(filter.level_of("discv5::service"), LevelFilter::OFF);
        assert_eq!(filter.level_of("hyper_util::client"), LevelFilter::OFF);
    }

    #[test]
    fn a_bad_filter_is_refused_with_the_choices() {
        let error = |text: &str| text.parse::<LibraryFilter>().unwrap_err();
        assert!(error("trace").contains("`trace` is not a level"));
        assert!(error("discv5").contains("TARGET=LEVEL"));
        assert!(error("").contains("is not a level"));
        assert!(error("reqwest=debug").contains("none of libp2p, discv5"));
    }

    #[test]
    fn library_events_are_logged_only_on_request_and_whatever_the_logs_level() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("role.log");
        let (log, guard) = crate::logging::open(&path, slog::Level::Info, false).unwrap();
        let emit = |when: &str| {
            tracing::debug!(target: "discv5::service", port = 9000, "{when}");
            tracing::debug!(target: "libp2p_swarm", "not selected");
            slog::debug!(log, "below the level");
        };
        emit("before");
        log_libraries(&log, "discv5=debug".parse().unwrap()).unwrap();
        emit("after\nwards");
        drop(guard);

        let text = std::fs::read_to_string(path).unwrap();
        assert_eq!(text.lines().count(), 1, "{text}");
        assert!(
            text.ends_with("DEBG after\\nwards, port: 9000, target: discv5::service\n"),
            "{text}"
        );
    }
}
