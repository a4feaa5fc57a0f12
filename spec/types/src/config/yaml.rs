//! Reading and writing `config.yaml`.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::str::FromStr;

use serde::de::{self, Deserialize, Deserializer, IgnoredAny, MapAccess, Visitor};

use super::{BlobParameters, Config};
use crate::{Epoch, PresetName};

const BLOB_SCHEDULE: &str = "BLOB_SCHEDULE";
/// The older form of `SLOT_DURATION_MS`. If a file has both, the newer counts, as in Lighthouse.
const SECONDS_PER_SLOT: &str = "SECONDS_PER_SLOT";
/// An unknown key within this edit distance of a `WONDERBOOM_` key is reported as a misspelling.
const MAX_TYPOS: usize = 2;

/// Why a `config.yaml` was refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// The file is not YAML of the form `KEY: value`.
    #[error("{0}")]
    Syntax(String),
    #[error("PRESET_BASE is missing")]
    NoPreset,
    #[error("{key} cannot be '{value}': {reason}")]
    BadValue {
        key: String,
        value: String,
        reason: String,
    },
    #[error("{key} is not a known key; did you mean {suggestion}?")]
    Misspelt { key: String, suggestion: String },
}

impl Config {
    /// Parses and validates a `config.yaml`.
    ///
    /// Missing keys take the preset's values. Unknown keys are ignored, unless they look like a
    /// `WONDERBOOM_` key: a typo there would silently put the node on another chain.
    pub fn from_yaml(text: &str) -> Result<Self, ConfigError> {
        let file: File = serde_yaml_ng::from_str(text)
            .map_err(|error| ConfigError::Syntax(error.to_string()))?;
        let bad_value = |key: &str, value: &str| {
            let key = key.to_owned();
            let value = value.to_owned();
            move |reason| ConfigError::BadValue { key, value, reason }
        };
        let preset = file
            .values
            .get("PRESET_BASE")
            .ok_or(ConfigError::NoPreset)?;
        let mut config = Self::of_preset(preset.parse().map_err(bad_value("PRESET_BASE", preset))?);
        for key in &file.unknown {
            check_spelling(key, &config)?;
        }
        for (key, value) in &file.values {
            config.set(key, value).map_err(bad_value(key, value))?;
        }
        if let Some(text) = file.values.get(SECONDS_PER_SLOT)
            && !file.values.contains_key("SLOT_DURATION_MS")
        {
            let seconds: u64 = parse(text).map_err(bad_value(SECONDS_PER_SLOT, text))?;
            config.slot_duration_ms = seconds.saturating_mul(1000);
        }
        if let Some(schedule) = file.blob_schedule {
            config.blob_schedule = schedule
                .into_iter()
                .map(|entry| BlobParameters {
                    epoch: entry.epoch,
                    max_blobs_per_block: entry.max_blobs_per_block,
                })
                .collect();
        }
        config.validate()?;
        Ok(config)
    }

    /// A `config.yaml` with every key, which [`Self::from_yaml`] reads back.
    pub fn to_yaml(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        for (key, value) in self.values() {
            let _ = match key.as_str() {
                "CONFIG_NAME" => writeln!(text, "{key}: {}", quote(&value)),
                _ => writeln!(text, "{key}: {value}"),
            };
        }
        let empty_list = if self.blob_schedule.is_empty() {
            " []"
        } else {
            ""
        };
        let _ = writeln!(text, "{BLOB_SCHEDULE}:{empty_list}");
        for BlobParameters {
            epoch,
            max_blobs_per_block,
        } in &self.blob_schedule
        {
            let _ = writeln!(
                text,
                "  - EPOCH: {epoch}\n    MAX_BLOBS_PER_BLOCK: {max_blobs_per_block}"
            );
        }
        text
    }
}

/// Quotes a YAML string. Anything but printable ASCII needs double quotes: single quotes would fold
/// a line break into a space, and cannot hold a control character.
fn quote(text: &str) -> String {
    if text.chars().all(|letter| matches!(letter, ' '..='~')) {
        return format!("'{}'", text.replace('\'', "''"));
    }
    let escape = |letter| match letter {
        ' '..='~' if !matches!(letter, '"' | '\\') => letter.into(),
        _ => format!("\\U{:08x}", u32::from(letter)),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

/// Parses a value, and then its lower case, so that `TRUE` and `0X12` are accepted.
pub(super) fn parse<T: FromStr<Err: fmt::Display>>(text: &str) -> Result<T, String> {
    text.parse()
        .or_else(|_| text.to_lowercase().parse())
        .map_err(|error: T::Err| error.to_string())
}

fn check_spelling(key: &str, config: &Config) -> Result<(), ConfigError> {
    let upper = key.to_uppercase();
    let ours = config
        .values()
        .into_keys()
        .filter(|known| known.starts_with("WONDERBOOM_"));
    match ours
        .map(|known| (strsim::damerau_levenshtein(&upper, &known), known))
        .min()
    {
        Some((typos, suggestion)) if typos <= MAX_TYPOS || upper.starts_with("WONDERBOOM") => {
            Err(ConfigError::Misspelt {
                key: key.into(),
                suggestion,
            })
        }
        _ => Ok(()),
    }
}

#[derive(serde::Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
struct BlobEntry {
    epoch: Epoch,
    #[serde(with = "serde_utils::quoted_u64")]
    max_blobs_per_block: u64,
}

/// The contents of a `config.yaml`. Scalars are kept as written: YAML's own typing would turn a
/// fork version into a number.
#[derive(Default)]
struct File {
    values: BTreeMap<String, String>,
    blob_schedule: Option<Vec<BlobEntry>>,
    unknown: Vec<String>,
}

impl<'de> Deserialize<'de> for File {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for File {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("lines of the form KEY: value")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        let known = Config::of_preset(PresetName::Mainnet).values();
        while let Some(key) = map.next_key::<String>()? {
            if key == BLOB_SCHEDULE {
                self.blob_schedule = Some(map.next_value::<Option<_>>()?.unwrap_or_default());
            } else if !known.contains_key(&key) && key != SECONDS_PER_SLOT {
                map.next_value::<IgnoredAny>()?;
                self.unknown.push(key);
            } else if self.values.insert(key.clone(), map.next_value()?).is_some() {
                return Err(de::Error::custom(format!("{key} is set twice")));
            }
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(lines: &str) -> String {
        Config::from_yaml(&format!("PRESET_BASE: minimal\n{lines}"))
            .unwrap_err()
            .to_string()
    }

    #[test]
    fn a_written_config_reads_back() {
        for preset in [PresetName::Mainnet, PresetName::Minimal] {
            for config in [Config::of_preset(preset), Config::devnet(preset)] {
                assert_eq!(Config::from_yaml(&config.to_yaml()).unwrap(), config);
            }
        }
    }

    #[test]
    fn quotes_hex_case_and_unknown_keys_do_not_matter() {
        let text = "PRESET_BASE: 'minimal'\nWONDERBOOM_WINDOW: \"8\"\nFULU_FORK_VERSION: 0X000000aB\nLATER: [1, 2]";
        let config = Config::from_yaml(text).unwrap();
        assert_eq!(
            (config.wonderboom_window, config.fulu_fork_version.0),
            (8, [0, 0, 0, 0xab])
        );
        assert!(
            Config::from_yaml(&format!("{text}\nWONDERBOOM_REGIONS: TRUE"))
                .unwrap()
                .wonderboom_regions
        );
    }

    #[test]
    fn a_slot_may_be_given_in_seconds() {
        let config =
            Config::from_yaml("PRESET_BASE: mainnet\nSECONDS_PER_SLOT: 4\nBLOB_SCHEDULE:").unwrap();
        assert_eq!(
            (config.slot_duration_ms, config.blob_schedule),
            (4000, Vec::new())
        );
        let both =
            Config::from_yaml("PRESET_BASE: mainnet\nSECONDS_PER_SLOT: 4\nSLOT_DURATION_MS: 6000");
        assert_eq!(both.unwrap().slot_duration_ms, 6000);
    }

    /// The expected digests are from `compute_fork_digest` of the Python specification.
    #[test]
    fn the_fork_digest_follows_the_blob_schedule() {
        let config = Config::of_preset(PresetName::Mainnet);
        let digest = |epoch| {
            config
                .compute_fork_digest(crate::Root::repeat_byte(1), Epoch(epoch))
                .to_string()
        };
        assert_eq!(
            [411_392, 412_672, 419_072].map(digest),
            ["0x69fb8d20", "0x6edacb37", "0x2948b305"]
        );
    }

    #[test]
    fn errors_name_the_key() {
        assert!(error("WONDERBOOM_FANOUT: 100").starts_with("WONDERBOOM_FANOUT cannot be '100'"));
        assert!(error("WONDERBOOM_WINDOW: many").starts_with("WONDERBOOM_WINDOW cannot be 'many'"));
        assert!(error("WONDERBOM_WINDOW: 8").ends_with("did you mean WONDERBOOM_WINDOW?"));
        assert!(
            error("WONDERBOOM_WINDOW: 8\nWONDERBOOM_WINDOW: 9")
                .contains("WONDERBOOM_WINDOW is set twice")
        );
    }
}
