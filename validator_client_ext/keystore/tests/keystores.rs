//! The two keystores beside this file were made with Python's `hashlib`, OpenSSL, and the Python
//! specification's BLS.
#![cfg(test)]

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use bls::{PublicKeyBytes, SecretKey};
use wonderboom_keystore::{Directories, Keystore};

const SCRYPT: &str = include_str!("scrypt.json");
const PBKDF2: &str = include_str!("pbkdf2.json");
/// It has a composed letter and a ligature, which NFKD normalization decomposes.
const PASSWORD: &str = "w\u{f6}nder \u{fb01}re";

fn named_key(json: &str) -> PublicKeyBytes {
    Keystore::from_json(json).unwrap().pubkey().unwrap()
}

fn open(json: &str, password: &str) -> Result<PublicKeyBytes, String> {
    let key = Keystore::from_json(json).and_then(|keystore| keystore.decrypt(password));
    key.map(|key| key.public_key().to_bytes())
        .map_err(|error| error.to_string())
}

#[test]
fn both_kinds_open_however_the_password_was_typed() {
    for json in [SCRYPT, PBKDF2] {
        for password in [PASSWORD, "wo\u{308}nder fire\r\n"] {
            assert_eq!(open(json, password), Ok(named_key(json)));
        }
        assert_eq!(
            open(json, "wonder fire").unwrap_err(),
            "the password is wrong"
        );
    }
    let key = named_key(SCRYPT).to_string();
    let retyped = SCRYPT
        .replace("1024", "\"1024\"")
        .replace(&key[2..], &key.to_uppercase());
    assert_eq!(open(&retyped, PASSWORD), Ok(named_key(SCRYPT)));
}

#[test]
fn a_bad_keystore_is_refused_for_its_reason() {
    let [own, other] = [SCRYPT, PBKDF2].map(|json| named_key(json).to_string()[2..].to_owned());
    for (json, cause) in [
        (
            SCRYPT.replace("1024", "1099511627776"),
            "scrypt with n = 1099511627776",
        ),
        (SCRYPT.replace("1024", "0"), "scrypt with n = 0"),
        (SCRYPT.replace("\"r\": 8", "\"r\": 0"), "r = 0"),
        (PBKDF2.replace("1000,", "4000000000,"), "4000000000 rounds"),
        (
            SCRYPT.replace("\"version\": 4", "\"version\": 3"),
            "version 3",
        ),
        (SCRYPT.replace("aes-128-ctr", "rot13"), "the cipher rot13"),
        (SCRYPT.replace(&own, &other), "does not hold the secret"),
        (SCRYPT[..100].into(), "not an EIP-2335 keystore"),
    ] {
        let error = open(&json, PASSWORD).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

fn put(dir: &Path, file: &str, contents: impl AsRef<[u8]>) {
    fs::create_dir_all(dir.join(file).parent().unwrap()).unwrap();
    fs::write(dir.join(file), contents).unwrap();
}

fn keys(dirs: &Directories) -> Vec<PublicKeyBytes> {
    dirs.find()
        .unwrap()
        .iter()
        .map(|stored| stored.decrypt().unwrap().public_key().to_bytes())
        .collect()
}

#[test]
fn the_deposit_clis_directory_opens_with_one_password() {
    let dir = tempfile::tempdir().unwrap();
    put(
        dir.path(),
        "validator_keys/keystore-m_12381_3600_0_0_0-1700000000.json",
        SCRYPT,
    );
    put(
        dir.path(),
        "validator_keys/keystore-m_12381_3600_1_0_0-1700000000.json",
        PBKDF2,
    );
    put(
        dir.path(),
        "validator_keys/deposit_data-1700000000.json",
        "[]",
    );
    put(
        dir.path(),
        "password.txt",
        format!("\u{feff}{PASSWORD}\r\n")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    let mut dirs = Directories {
        validators: dir.path().join("validator_keys"),
        secrets: None,
        password_file: None,
    };
    assert!(
        dirs.find()
            .err()
            .unwrap()
            .to_string()
            .contains("no password for")
    );
    dirs.password_file = Some(dir.path().join("password.txt"));
    assert_eq!(keys(&dirs), [SCRYPT, PBKDF2].map(named_key));
}

#[test]
fn lighthouses_directory_opens_and_its_list_is_obeyed() {
    let dir = tempfile::tempdir().unwrap();
    let [first, second] = [SCRYPT, PBKDF2].map(named_key);
    let dirs = Directories {
        validators: dir.path().join("validators"),
        secrets: Some(dir.path().join("secrets")),
        password_file: None,
    };
    let third = SecretKey::interop(3);
    dirs.save(
        &third.public_key().to_bytes(),
        &Keystore::insecure_json(&third, "own").unwrap(),
        "own",
    )
    .unwrap();
    put(
        &dirs.validators,
        &format!("{first}/keystore-m_12381_3600_0_0_0-1.json"),
        SCRYPT,
    );
    put(
        &dirs.validators,
        &format!("{second}/voting-keystore.json"),
        PBKDF2,
    );
    let list = format!(
        "---\n- enabled: true\n  voting_public_key: '{first}'\n  type: local_keystore\n  \
         voting_keystore_path: /elsewhere/validators/{first}/keystore-m_12381_3600_0_0_0-1.json\n  voting_keystore_password: {PASSWORD}\n\
         - enabled: false\n  voting_keystore_path: /elsewhere/validators/{second}/voting-keystore.json\n"
    );
    put(&dirs.validators, "validator_definitions.yml", list);
    let third = third.public_key().to_bytes();
    assert_eq!(keys(&dirs), [first, third]);
    assert_eq!(
        fs::metadata(dir.path().join(format!("secrets/{third}")))
            .unwrap()
            .permissions()
            .mode()
            & 0o077,
        0
    );

    dirs.remove(&third).unwrap();
    assert_eq!(keys(&dirs), [first]);
    assert_eq!(fs::read_dir(dir.path().join("secrets")).unwrap().count(), 0);
}
