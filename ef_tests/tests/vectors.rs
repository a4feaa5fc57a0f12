//! Runs the vectors. `make vectors` generates them, and a test fails if its folder is missing.
//!
//! `OFFICIAL_VECTORS`, `WONDERBOOM_VECTORS` and `EXTRA_VECTORS` name other folders, either absolute
//! or relative to the workspace.
#![cfg(test)]

use std::collections::BTreeSet;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use wonderboom_ef_tests::{Report, run, run_bls_sets};

/// ef_tests/scripts/official_vectors.sh puts a file of this name beside the folder of a sample.
const SAMPLE_NOTICE: &str = "SAMPLE";

fn folder(variable: &str, default: &str) -> PathBuf {
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let folder = workspace.join(env::var(variable).unwrap_or(default.into()));
    assert!(
        folder.is_dir(),
        "there are no vectors in {}: run `make test`, or set {variable}",
        folder.display()
    );
    folder
}

/// Prints past the harness's capture, so that the counts show in a passing run.
fn expect_success(report: &Report) {
    write!(io::stderr(), "\n{report}").unwrap();
    assert!(
        report.failures().is_empty(),
        "{} cases failed",
        report.failures().len()
    );
}

/// The `RUNNER/HANDLER` names in a file of `tests/handlers`.
fn listed(file: &str) -> BTreeSet<String> {
    let names = file.lines().filter(|line| !line.starts_with('#'));
    names.map(String::from).collect()
}

fn expect_cases_for(handlers: &BTreeSet<String>, report: &Report) {
    let missing: Vec<_> = handlers.difference(report.handlers()).collect();
    assert!(
        missing.is_empty(),
        "these handlers got no case: {missing:?}"
    );
}

#[test]
fn official_vectors() {
    let root = folder("OFFICIAL_VECTORS", ".cache/official-sample/tests");
    let report = run(&root).unwrap();
    expect_success(&report);
    if let Ok(notice) = fs::read_to_string(root.with_file_name(SAMPLE_NOTICE)) {
        write!(io::stderr(), "{notice}").unwrap();
    }
    expect_cases_for(&listed(include_str!("handlers/official.txt")), &report);
    for preset in ["minimal", "mainnet"] {
        for runner in [
            "fulu/operations",
            "fulu/epoch_processing",
            "fulu/sanity",
            "fulu/ssz_static",
            "phase0/shuffling",
        ] {
            let suite = format!("{preset}/{runner}");
            assert!(report.passed(&suite) > 0, "{suite} is missing");
        }
    }
}

#[test]
fn wonderboom_vectors() {
    let report = run(&folder("WONDERBOOM_VECTORS", ".cache/wonderboom")).unwrap();
    expect_success(&report);
    let handlers = listed(include_str!("handlers/wonderboom.txt"));
    expect_cases_for(&handlers, &report);
    let unlisted: Vec<_> = report.handlers().difference(&handlers).collect();
    assert!(
        unlisted.is_empty(),
        "add {unlisted:?} to ef_tests/tests/handlers/wonderboom.txt"
    );

    let protocol_runners = [
        "tree",
        "operations",
        "fork",
        "transition",
        "epoch_processing",
        "rewards",
        "finality",
        "fork_choice",
        "sanity",
        "random",
    ];
    let passed =
        protocol_runners.map(|runner| report.passed(&format!("minimal/wonderboom/{runner}")));
    assert!(!passed.contains(&0), "{passed:?}");
    assert!(passed.iter().sum::<usize>() >= 300);
}

#[test]
#[ignore = "needs the sets of ethereum/bls12-381-tests in EXTRA_VECTORS/bls"]
fn bls_sets() {
    let report = run_bls_sets(&folder("EXTRA_VECTORS", ".cache/extra").join("bls")).unwrap();
    expect_success(&report);
    assert!(report.passed("bls/verify") > 0);
}

#[test]
#[ignore = "needs the files of RoaringBitmap/RoaringFormatSpec in EXTRA_VECTORS/roaring"]
fn bitmaps_written_by_the_java_library() {
    let values = || {
        (0..100)
            .map(|i| 1000 * i)
            .chain((100_000..200_000).map(|i| 3 * i))
            .chain(700_000..800_000)
    };
    for name in ["bitmapwithruns.bin", "bitmapwithoutruns.bin"] {
        let bytes = fs::read(
            folder("EXTRA_VECTORS", ".cache/extra")
                .join("roaring")
                .join(name),
        )
        .unwrap();
        assert!(
            bitmap::roaring::decode_bitmap(&bytes, 800_000)
                .unwrap()
                .iter()
                .eq(values()),
            "{name}"
        );
    }
}

#[test]
fn unread_files_unknown_handlers_and_empty_folders_fail() {
    let root = tempfile::tempdir().unwrap();
    let mapping = format!("{{seed: '0x{}', count: 1, mapping: [0]}}", "00".repeat(32));
    for (file, text) in [
        (
            "minimal/phase0/shuffling/core/shuffle/good/mapping.yaml",
            mapping.as_str(),
        ),
        (
            "minimal/phase0/shuffling/core/shuffle/unread/mapping.yaml",
            &mapping,
        ),
        (
            "minimal/phase0/shuffling/core/shuffle/unread/extra.yaml",
            "",
        ),
        ("minimal/fulu/novel/handler/suite/case/data.yaml", ""),
    ] {
        fs::create_dir_all(root.path().join(file).parent().unwrap()).unwrap();
        fs::write(root.path().join(file), text).unwrap();
    }
    fs::create_dir_all(root.path().join("minimal/fulu/sanity/slots/pyspec_tests")).unwrap();

    let report = run(root.path()).unwrap();
    assert_eq!(report.passed("minimal/phase0/shuffling"), 1);
    assert_eq!(report.failures().len(), 3);
    assert!(report.handlers().iter().eq(["shuffling/core"]));
    for cause in [
        "extra.yaml was never read",
        "neither run nor listed",
        "holds no cases",
    ] {
        assert!(report.to_string().contains(cause), "{cause}");
    }
}
