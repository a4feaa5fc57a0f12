//! Reading and writing `config.yaml`.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::str::FromStr;

use alloy_primitives::Bytes;
use serde::de::{self, Deserialize, Deserializer, IgnoredAny, MapAccess, Visitor};

use super::{BlobParameters, Config, fixed};
use crate::{Epoch, PresetName};

const BLOB_SCHEDULE: &str = "BLOB_SCHEDULE";
/// The older form of `SLOT_DURATION_MS`, which some clients and tools still need. If a file has
/// both, the newer counts.
pub(super) const SECONDS_PER_SLOT: &str = "SECONDS_PER_SLOT";
/// How the key that schedules a fork ends.
const FORK_EPOCH: &str = "_FORK_EPOCH";
/// The forks that a network must have from genesis, the latest first.
const GENESIS_FORKS: [&str; 6] = ["FULU", "ELECTRA", "DENEB", "CAPELLA", "BELLATRIX", "ALTAIR"];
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
    /// Missing keys take the preset's values. Unknown keys are ignored, but for what would silently
    /// put the node on another chain: a misspelt `WONDERBOOM_` key, a scheduled fork that this
    /// client lacks, and a change to a value that is compiled in.
    pub fn from_yaml(text: &str) -> Result<Self, ConfigError> {
        Self::from_file(File::parse(text)?)
    }

    /// Like [`Self::from_yaml`], for a network that a node is to follow from its genesis. The forks
    /// up to Fulu are at epoch 0 if their keys are missing, and any other epoch is an error.
    pub fn from_testnet_yaml(text: &str) -> Result<Self, ConfigError> {
        let mut file = File::parse(text)?;
        for fork in GENESIS_FORKS {
            let key = format!("{fork}{FORK_EPOCH}");
            let epoch = file.values.entry(key.clone()).or_insert_with(|| "0".into());
            if parse(epoch) != Ok(0u64) {
                let reason = "it must be 0, since this client has no fork before Fulu";
                return Err(bad_value(&key, epoch, reason));
            }
        }
        Self::from_file(file)
    }

    fn from_file(file: File) -> Result<Self, ConfigError> {
        let preset = file
            .values
            .get("PRESET_BASE")
            .ok_or(ConfigError::NoPreset)?;
        let preset: PresetName = preset
            .parse()
            .map_err(|reason| bad_value("PRESET_BASE", preset, reason))?;
        let mut config = Self::of_preset(preset);
        for key in &file.unknown {
            check_spelling(key, &config)?;
        }
        let settable = config.values();
        let fixed = fixed::values(preset);
        for (key, value) in &file.values {
            let outcome = if settable.contains_key(key) {
                config.set(key, value)
            } else if key.ends_with(FORK_EPOCH) {
                check_unscheduled(value)
            } else {
                fixed
                    .get(key)
                    .map_or(Ok(()), |ours| check_unchanged(ours, value))
            };
            outcome.map_err(|reason| bad_value(key, value, reason))?;
        }
        if let Some(text) = file.values.get(SECONDS_PER_SLOT)
            && !file.values.contains_key("SLOT_DURATION_MS")
        {
            let seconds: u64 =
                parse(text).map_err(|reason| bad_value(SECONDS_PER_SLOT, text, reason))?;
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

    /// A `config.yaml` with every key of Ethereum's and of Wonderboom's, which [`Self::from_yaml`]
    /// reads back.
    pub fn to_yaml(&self) -> String {
        let settable = self.values();
        // A client that counts whole seconds had better refuse the file than run other slots.
        let has_whole_seconds = self.slot_duration_ms.is_multiple_of(1000);
        let mut values = self.spec_values();
        values.retain(|key, _| {
            settable.contains_key(key)
                || fixed::CONFIG_KEYS.contains(&key.as_str())
                || (key == SECONDS_PER_SLOT && has_whole_seconds)
        });
        let mut text = String::new();
        // Writing to a string cannot fail.
        for (key, value) in values {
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

/// Parses `text` as the kind of value that `model` is, a number or so many bytes in hex, and writes
/// it in the same way.
pub(super) fn parse_like(model: &str, text: &str) -> Result<String, String> {
    if !model.starts_with("0x") {
        return parse::<u64>(text).map(|number| number.to_string());
    }
    let hex = parse::<Bytes>(text)?.to_string();
    if hex.len() == model.len() {
        Ok(hex)
    } else {
        Err(format!("it must be as long as {model}"))
    }
}

fn bad_value(key: &str, value: &str, reason: impl Into<String>) -> ConfigError {
    ConfigError::BadValue {
        key: key.into(),
        value: value.into(),
        reason: reason.into(),
    }
}

fn check_unscheduled(epoch: &str) -> Result<(), String> {
    let never = Epoch::FAR_FUTURE.0;
    if parse(epoch) == Ok(never) {
        return Ok(());
    }
    Err(format!(
        "this client lacks that fork, so remove the key or set it to {never}"
    ))
}

fn check_unchanged(ours: &str, text: &str) -> Result<(), String> {
    if parse_like(ours, text).is_ok_and(|theirs| theirs == ours) {
        return Ok(());
    }
    Err(format!("this client supports only {ours}"))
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

impl File {
    fn parse(text: &str) -> Result<Self, ConfigError> {
        serde_yaml_ng::from_str(text).map_err(|error| ConfigError::Syntax(error.to_string()))
    }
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
        let known = Config::of_preset(PresetName::Mainnet).spec_values();
        while let Some(key) = map.next_key::<String>()? {
            if key == BLOB_SCHEDULE {
                self.blob_schedule = Some(map.next_value::<Option<_>>()?.unwrap_or_default());
                continue;
            }
            if known.contains_key(&key) || key.ends_with(FORK_EPOCH) {
                let value: String = map.next_value()?;
                if *self
                    .values
                    .entry(key.clone())
                    .or_insert_with(|| value.clone())
                    != value
                {
                    return Err(de::Error::custom(format!("{key} is set twice")));
                }
            } else {
                map.next_value::<IgnoredAny>()?;
            }
            if !known.contains_key(&key) {
                self.unknown.push(key);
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
        let both = "PRESET_BASE: mainnet\nSECONDS_PER_SLOT: 4\nSLOT_DURATION_MS: 6000";
        assert_eq!(Config::from_yaml(both).unwrap().slot_duration_ms, 6000);
    }

    #[test]
    fn whole_seconds_are_written_in_both_forms() {
        let mut config = Config::devnet(PresetName::Minimal);
        assert!(config.to_yaml().contains("\nSECONDS_PER_SLOT: 6\n"));
        config.slot_duration_ms = 1500;
        assert!(!config.to_yaml().contains("SECONDS_PER_SLOT"));
        assert_eq!(Config::from_yaml(&config.to_yaml()).unwrap(), config);
    }

    #[test]
    fn a_fork_that_we_lack_cannot_be_scheduled() {
        for key in ["GLOAS_FORK_EPOCH", "EIP9999_FORK_EPOCH"] {
            let expected = format!("{key} cannot be '7': this client lacks that fork");
            assert!(error(&format!("{key}: 7")).starts_with(&expected));
            let never = format!("PRESET_BASE: minimal\n{key}: {}", u64::MAX);
            assert_eq!(
                Config::from_yaml(&never).unwrap(),
                Config::of_preset(PresetName::Minimal)
            );
        }
        assert!(error("WONDERBOM_FORK_EPOCH: 7").ends_with("did you mean WONDERBOOM_FORK_EPOCH?"));
    }

    #[test]
    fn a_compiled_value_cannot_be_changed() {
        for (key, theirs, ours) in [
            ("MAX_PAYLOAD_SIZE", "1048576", "10485760"),
            ("GOSSIP_MAX_SIZE", "1048576", "10485760"),
            ("MAX_REQUEST_BLOCKS_DENEB", "64", "128"),
            ("ATTESTATION_DUE_BPS", "2500", "3333"),
            ("CUSTODY_REQUIREMENT", "8", "4"),
            ("SLOTS_PER_EPOCH", "32", "8"),
            ("MESSAGE_DOMAIN_VALID_SNAPPY", "0x02000000", "0x01000000"),
        ] {
            assert_eq!(
                error(&format!("{key}: {theirs}")),
                format!("{key} cannot be '{theirs}': this client supports only {ours}")
            );
            Config::from_yaml(&format!("PRESET_BASE: minimal\n{key}: '{ours}'")).unwrap();
        }
    }

    #[test]
    fn a_value_without_effect_is_passed_on() {
        let text = "PRESET_BASE: minimal\nSAMPLES_PER_SLOT: '16'\nGLOAS_FORK_VERSION: 0X800000aB";
        let config = Config::from_yaml(text).unwrap();
        assert_eq!(config.spec_values()["SAMPLES_PER_SLOT"], "16");
        assert_eq!(config.spec_values()["GLOAS_FORK_VERSION"], "0x800000ab");
        assert_eq!(Config::from_yaml(&config.to_yaml()).unwrap(), config);
        assert!(error("SAMPLES_PER_SLOT: few").starts_with("SAMPLES_PER_SLOT cannot be 'few'"));
        assert!(error("GLOAS_FORK_VERSION: 0x07").ends_with("as long as 0x07000001"));
    }

    #[test]
    fn a_network_has_fulu_from_genesis() {
        let mainnet = Config::of_preset(PresetName::Mainnet).to_yaml();
        let error = Config::from_testnet_yaml(&mainnet).unwrap_err().to_string();
        assert!(error.starts_with("FULU_FORK_EPOCH cannot be '411392'"));
        let short = Config::from_testnet_yaml("PRESET_BASE: mainnet").unwrap();
        assert_eq!(
            [short.altair_fork_epoch, short.fulu_fork_epoch],
            [Epoch(0); 2]
        );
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
