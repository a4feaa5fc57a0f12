//! Importing and exporting EIP-3076 histories.

use serde_json::{Value, json};
use types::{Epoch, PublicKeyBytes, Root, Slot};
use wonderboom_slashing_protection::{Error, Interchange, SlashingProtection};

use crate::watermarks::{TestDatabase, data};

fn import(file: &TestDatabase, interchange: &Value) -> Result<(), Error> {
    file.open(&[])
        .import(Interchange::from_json(&interchange.to_string())?)
}

fn export(file: &TestDatabase) -> Value {
    json!(file.open(&[]).export(|_| true).unwrap())
}

fn attests(file: &TestDatabase, key: u8, source: u64, target: u64) -> bool {
    let approvals = file.open(&[]).approve_attestation(
        &[PublicKeyBytes::repeat_byte(key)],
        (Epoch(source), Epoch(target)),
        Root::repeat_byte(7),
    );
    approvals.unwrap() == [Ok(())]
}

fn from_fulu(key: u8, source: u64, target: u64) -> Value {
    let history = json!({
        "pubkey": PublicKeyBytes::repeat_byte(key).to_string().to_uppercase(),
        "signed_blocks": [],
        "signed_attestations": [{"source_epoch": source, "target_epoch": target.to_string()}],
    });
    json!({"metadata": {"interchange_format_version": 5, "genesis_validators_root": Root::ZERO}, "data": [history]})
}

#[test]
fn an_import_from_before_the_fork_protects_votes_after_it() {
    let file = TestDatabase::new();
    assert_eq!(file.vote(&[0xa1, 2], data(0, 1, 0)), [0xa1, 2]);
    import(&file, &from_fulu(0xa1, 2, 3)).unwrap();
    // Epochs 2 and 3 are slots 16 and 24.
    assert_eq!(
        file.vote(&[0xa1, 2], data(15, 32, 0)),
        [2],
        "this would surround the attestation"
    );
    assert_eq!(file.vote(&[0xa1, 2], data(16, 33, 0)), [0xa1, 2]);
}

#[test]
fn votes_and_attestations_cannot_surround_each_other() {
    let file = TestDatabase::new();
    assert!(attests(&file, 1, 2, 3) && attests(&file, 1, 2, 3));
    assert_eq!(
        [
            file.vote(&[1], data(15, 32, 0)),
            file.vote(&[1], data(33, 34, 0))
        ],
        [vec![], vec![1]]
    );
    assert_eq!(
        [attests(&file, 1, 4, 5), attests(&file, 1, 5, 6)],
        [false, true]
    );
}

#[test]
fn a_round_trip_keeps_the_watermarks_to_the_slot() {
    let old = TestDatabase::new();
    let new = TestDatabase::new();
    let stripped = TestDatabase::new();
    assert!(attests(&old, 1, 1, 2));
    assert_eq!(
        [
            old.vote(&[1, 2], data(33, 34, 0)),
            old.vote(&[2], data(34, 35, 0))
        ],
        [vec![1, 2], vec![2]]
    );
    old.open(&[])
        .approve_block(
            &PublicKeyBytes::repeat_byte(2),
            Slot(35),
            Root::repeat_byte(1),
        )
        .unwrap()
        .unwrap();
    let mut exported = export(&old);
    import(&new, &exported).unwrap();
    assert_eq!(export(&new), exported);
    assert_eq!(
        exported["data"][1]["signed_votes"],
        json!([{"source_slot": "34", "target_slot": "35"}])
    );
    let votes = [
        data(33, 34, 1),
        data(32, 35, 0),
        data(34, 35, 1),
        data(34, 36, 0),
    ];
    assert_eq!(
        votes.map(|vote| new.vote(&[1, 2], vote)),
        [vec![], vec![], vec![1], vec![1, 2]]
    );

    // A tool that drops `signed_votes` costs the votes in the rest of the epoch, but is still safe.
    for history in exported["data"].as_array_mut().unwrap() {
        history.as_object_mut().unwrap().remove("signed_votes");
    }
    import(&stripped, &exported).unwrap();
    assert_eq!(
        [data(34, 36, 0), data(33, 41, 0), data(40, 42, 0)]
            .map(|vote| stripped.vote(&[1, 2], vote).len()),
        [0, 0, 2]
    );
}

#[test]
fn a_bad_interchange_changes_nothing() {
    let file = TestDatabase::new();
    let altered = |path: &str, value: Value| {
        let mut interchange = from_fulu(1, 2, 3);
        *interchange.pointer_mut(path).unwrap() = value;
        import(&file, &interchange).unwrap_err().to_string()
    };
    assert!(
        altered(
            "/metadata/genesis_validators_root",
            json!(Root::repeat_byte(1))
        )
        .contains("another network")
    );
    assert!(altered("/metadata/interchange_format_version", json!("4")).contains("version is 4"));
    assert!(altered("/data/0/signed_attestations/0/target_epoch", json!("-1")).contains("line 1"));
    assert_eq!(export(&file)["data"], json!([]));
}

#[test]
#[ignore = "needs the cases of eth-clients/slashing-protection-interchange-tests in EXTRA_VECTORS/eip3076"]
fn the_public_interchange_cases_pass() {
    let folder =
        std::path::Path::new(&std::env::var("EXTRA_VECTORS").unwrap()).join("eip3076/cases");
    let cases: Vec<_> = std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| std::fs::read(entry.unwrap().path()).unwrap())
        .collect();
    assert!(!cases.is_empty());
    fn read<T: serde::de::DeserializeOwned>(value: &Value, field: &str) -> T {
        serde_json::from_value(value[field].clone()).unwrap()
    }
    for case in cases
        .iter()
        .map(|bytes| serde_json::from_slice::<Value>(bytes).unwrap())
    {
        let dir = tempfile::tempdir().unwrap();
        let root = read(&case, "genesis_validators_root");
        let name = &case["name"];
        SlashingProtection::initialize(&dir.path().join("db"), root).unwrap();
        let mut db = SlashingProtection::open(&dir.path().join("db"), root, 32).unwrap();
        for step in read::<Vec<Value>>(&case, "steps") {
            let imported = Interchange::from_json(&step["interchange"].to_string())
                .and_then(|it| db.import(it));
            assert_eq!(imported.is_ok(), step["should_succeed"], "{name}");
            for it in read::<Vec<Value>>(&step, "blocks") {
                let approval = db.approve_block(
                    &read(&it, "pubkey"),
                    read(&it, "slot"),
                    read(&it, "signing_root"),
                );
                assert_eq!(
                    approval.unwrap().is_ok(),
                    it["should_succeed"],
                    "{name}: {it}"
                );
            }
            for it in read::<Vec<Value>>(&step, "attestations") {
                let epochs = (read(&it, "source_epoch"), read(&it, "target_epoch"));
                let approvals = db.approve_attestation(
                    &[read(&it, "pubkey")],
                    epochs,
                    read(&it, "signing_root"),
                );
                assert_eq!(
                    approvals.unwrap() == [Ok(())],
                    it["should_succeed"],
                    "{name}: {it}"
                );
            }
        }
    }
}
