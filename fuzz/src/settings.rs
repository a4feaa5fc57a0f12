//! `config.yaml`, and the values on a command line.

#[path = "../../wonderboom/src/args/fraction.rs"]
mod fraction;
#[path = "../../wonderboom/src/args/range.rs"]
mod range;

use types::{Config, PresetName, Region, Root, is_valid_fanout};

use self::fraction::Fraction;
use crate::{Parser, texts};

/// The parsers of the `settings` target.
pub const PARSERS: &[Parser] = &[
    Parser {
        name: "config",
        seeds: config_seeds,
        check: check_config,
    },
    Parser {
        name: "fraction",
        seeds: || texts(["0.25", "25 %", "1/3", "1e-3"]),
        check: check_fraction,
    },
    Parser {
        name: "range",
        seeds: || texts(["0..4096", "7..7"]),
        check: check_range,
    },
    Parser {
        name: "region",
        seeds: || texts(["0", "2.7.255", " 1.2.3.4 "]),
        check: check_region,
    },
    Parser {
        name: "url",
        seeds: || texts(["127.0.0.1:5052", "http://a:b@[::1]:80/c?d"]),
        check: check_url,
    },
];

fn config_seeds() -> Vec<Vec<u8>> {
    texts([
        &Config::devnet(PresetName::Minimal).to_yaml(),
        "PRESET_BASE: 'mainnet'\nSECONDS_PER_SLOT: 12\nBLOB_SCHEDULE:\n  - EPOCH: 1\n    MAX_BLOBS_PER_BLOCK: 9\n",
        "PRESET_BASE: minimal\nCONFIG_NAME: \"a\\tname\"\nWONDERBOOM_WINDOW_MODE: fixed\nLATER: [1, {a: 2}]\n",
    ])
}

fn check_config(bytes: &[u8]) -> bool {
    let Ok(config) = Config::from_yaml(&String::from_utf8_lossy(bytes)) else {
        return false;
    };
    config.compute_fork_digest(Root::ZERO, config.wonderboom_fork_epoch);
    environment::wonderboom_fork_slot(&config);
    // With no fanout given, the cost model works on the file's numbers.
    for validators in [1, 1 << 20] {
        assert!(is_valid_fanout(tree::compute_fanout(validators, &config)));
    }
    assert_eq!(Config::from_yaml(&config.to_yaml()).unwrap(), config);
    true
}

fn check_fraction(bytes: &[u8]) -> bool {
    let Ok(fraction) = String::from_utf8_lossy(bytes).parse::<Fraction>() else {
        return false;
    };
    assert!((0.0..=1.0).contains(&fraction.share()));
    assert!(
        [0, 1, 3, 1 << 24]
            .into_iter()
            .all(|count| fraction.of(count) <= count)
    );
    assert_eq!(fraction.share().to_string().parse(), Ok(fraction));
    true
}

fn check_range(bytes: &[u8]) -> bool {
    let Ok(keys) = range::parse_range(&String::from_utf8_lossy(bytes)) else {
        return false;
    };
    assert!(keys.start <= keys.end && keys.end <= 1 << 24);
    assert_eq!(range::parse_range(&format!("{keys:?}")), Ok(keys));
    true
}

fn check_region(bytes: &[u8]) -> bool {
    let Ok(region) = String::from_utf8_lossy(bytes).parse::<Region>() else {
        return false;
    };
    assert!(
        region.0.to_be_bytes().is_sorted_by_key(|level| *level == 0),
        "a level follows the path's end"
    );
    assert_eq!(region.to_string().parse(), Ok(region));
    true
}

fn check_url(bytes: &[u8]) -> bool {
    let Ok(url) = api::parse_url(&String::from_utf8_lossy(bytes)) else {
        return false;
    };
    assert!(matches!(url.scheme(), "http" | "https") && url.has_host());
    true
}
