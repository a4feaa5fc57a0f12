//! `make test` provides the vectors and names their folders in the environment.
#![cfg(test)]

use std::io::Write;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use wonderboom_ef_tests::{Report, run, run_bls_sets};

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

#[test]
fn official_vectors() {
    let report = run(&folder("OFFICIAL_VECTORS", ".cache/official/tests")).unwrap();
    expect_success(&report);
    let both = [
        "fulu/operations",
        "fulu/epoch_processing",
        "fulu/sanity",
        "fulu/ssz_static",
        "phase0/shuffling",
    ];
    let both = both
        .into_iter()
        .flat_map(|suite| [format!("minimal/{suite}"), format!("mainnet/{suite}")]);
    for suite in both.chain(
        [
            "minimal/fulu/finality",
            "minimal/fulu/fork_choice",
            "minimal/fulu/rewards",
            "general/altair/bls",
        ]
        .map(String::from),
    ) {
        assert!(report.passed(&suite) > 0, "{suite} is missing");
    }
}

#[test]
fn wonderboom_vectors() {
    let report = run(&folder("WONDERBOOM_VECTORS", ".cache/wonderboom")).unwrap();
    expect_success(&report);
    let passed = |runner| report.passed(&format!("minimal/wonderboom/{runner}"));
    let protocol = [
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
    for runner in protocol.into_iter().chain(["ssz_static", "bitmaps"]) {
        assert!(passed(runner) > 0, "{runner} is missing");
    }
    assert!(protocol.map(passed).iter().sum::<usize>() >= 300);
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
            bitmap::roaring::decode(&bytes, 800_000)
                .unwrap()
                .iter()
                .eq(values()),
            "{name}"
        );
    }
}

#[test]
fn nothing_is_passed_over_in_silence() {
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
    assert_eq!(
        (
            report.passed("minimal/phase0/shuffling"),
            report.failures().len()
        ),
        (1, 3)
    );
    for cause in [
        "extra.yaml was never read",
        "neither run nor listed",
        "holds no cases",
    ] {
        assert!(report.to_string().contains(cause), "{cause}");
    }
}
