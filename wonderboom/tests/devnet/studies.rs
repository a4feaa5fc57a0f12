//! The commands that need no network.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::*;

fn run(arguments: &str) -> String {
    let output = Command::new(BINARY)
        .args(arguments.split_whitespace())
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

fn json(arguments: &str) -> Value {
    let _turn = take_turn();
    assert!(
        run(arguments).lines().count() > 3,
        "without --json the output is text"
    );
    serde_json::from_str(&run(&format!("{arguments} --json"))).unwrap()
}

#[test]
fn simulate_gets_the_same_result_over_real_links() {
    for engine in ["tuned", "paper"] {
        let flags = format!(
            "simulate --validators 3000 --participation 90% --runs 1 --latency-ms 0 --engine {engine}"
        );
        let direct = json(&flags);
        let linked = json(&format!("{flags} --links"));
        assert!(direct["transfer_ms"] == 0.0 && linked["transfer_ms"].as_f64().unwrap() > 0.0);
        assert!(linked["total_ms"].as_f64() > linked["compute_ms"].as_f64());
        match engine {
            "tuned" => assert_eq!([&direct["included"], &linked["included"]], [2700; 2]),
            _ => assert_eq!(direct["pairing_checks"], linked["pairing_checks"]),
        }
    }
}

#[test]
fn plan_prefers_a_shallow_tree_when_hops_are_slow() {
    let plan = |latency_ms: u64| {
        json(&format!(
            "plan --validators 100000 --measure --latency-ms {latency_ms}"
        ))
    };
    let fast = plan(1);
    let slow = plan(5000);
    assert!(
        fast["depth"].as_u64() > slow["depth"].as_u64(),
        "{fast} {slow}"
    );
    assert_eq!(slow["fanouts"].as_array().unwrap().len(), 255);
    // A validator sends its vote to 16 seats. In SSZ, a bundle is a group number (4 bytes), the
    // vote (80), an offset (4), and an aggregate: an offset (4), a signature (96), and a bit for
    // each member of the group and one for the length.
    let groups = 100_000_u64.div_ceil(slow["fanout"].as_u64().unwrap());
    let group_size = 100_000 / groups;
    let bundle_bytes = 4 + 80 + 4 + 4 + 96 + (group_size + 1).div_ceil(8);
    assert_eq!(
        slow["roles"][0],
        json!({"name": "validator", "bytes_in": 0, "bytes_out": 16 * bundle_bytes, "connections": 16})
    );
}

#[test]
fn analyze_gives_the_papers_example_by_default() {
    let analysis = json("analyze");
    let figures = [
        "depth",
        "inclusion_probability",
        "window_loss_probability",
        "resilience",
        "ethereum_resilience",
    ];
    for (name, expected) in figures
        .into_iter()
        .zip([4.0, 0.21070, 2.651e-7, 0.99891, 0.88889])
    {
        assert!(
            (analysis[name].as_f64().unwrap() / expected - 1.0).abs() < 1e-3,
            "{name}: {analysis}"
        );
    }
}

#[test]
fn attack_runs_every_adversary_and_repeats_itself() {
    let flags = "attack --validators 512 --fanout 32 --slots 32 --window 16 --faulty 25% --seed 5";
    let results = json(flags);
    assert_eq!(results, json(&format!("{flags} --attack all")));
    let attacks = results["attacks"].as_array().unwrap();
    assert_eq!(attacks.len(), 16);
    for attack in attacks {
        assert_eq!(attack["windows_lost"], 0, "{attack}");
        assert_eq!(attack["windows"], 2, "{attack}");

        // These never send an aggregate without the victim, so some honest proposer includes it.
        let harmless = [
            "censoring-proposer",
            "silence",
            "free-riders",
            "free-riders-together",
            "forged-reports",
        ];
        let mean = attack["inclusion_probability"].as_f64().unwrap();
        if harmless.iter().any(|name| attack["name"] == *name) {
            assert_eq!(mean, 1.0, "{attack}");
        }

        // Over a single epoch the interval is Wilson's. Its ends are the two probabilities from
        // which the mean of 32 trials is 1.96 standard errors away.
        let low = attack["interval"][0].as_f64().unwrap();
        let high = attack["interval"][1].as_f64().unwrap();
        assert!(high - low > 0.1, "{attack}");
        for end in [low, high] {
            let variance = end * (1.0 - end) / 32.0;
            let residue = (mean - end).powi(2) - 1.96 * 1.96 * variance;
            assert!(residue.abs() < 1e-9, "{attack}");
        }
    }
}

#[test]
fn experiments_write_a_plot_and_its_labelled_figures_for_each_study() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let studies = "cores,participation,ethereum,fanouts,censorship,regions";
    run(&format!(
        "experiments --validators 64 --slots 16 --study {studies} --out {}",
        dir.path().display()
    ));
    let measured = [
        "cores-tuned",
        "cores-paper",
        "participation-tuned",
        "participation-paper",
        "ethereum",
        "fanouts",
        "attacks-one",
        "attacks-many",
        "windows",
    ];
    for (name, provenance) in measured
        .map(|name| (name, "measured"))
        .into_iter()
        .chain([("resilience", "modelled"), ("regions", "modelled")])
    {
        let read = |extension| {
            fs::read_to_string(dir.path().join(name).with_extension(extension)).unwrap()
        };
        let figure: Value = serde_json::from_str(&read("json")).unwrap();
        let series = figure["series"]
            .as_array()
            .unwrap()
            .iter()
            .find(|series| series["basis"] == provenance)
            .unwrap();
        assert!(series["points"][0][1].is_f64(), "{name}");
        assert!(
            read("svg").contains(&format!(
                "{} ({provenance})",
                series["name"].as_str().unwrap()
            )),
            "{name}"
        );
    }
}
