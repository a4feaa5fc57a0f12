//! An operator's files: text, secrets, boot nodes, keystores, lists of keys and the stored region.

use std::fs;
use std::sync::LazyLock;

use bls::SecretKey;
use environment::{Secret, read_text};
use keystore::{Directories, Keystore};
use network::BootNode;
use serde_json::{Value, json};

use crate::{Parser, in_folder, texts};

/// The parsers of the `files` target.
pub const PARSERS: &[Parser] = &[
    Parser {
        name: "text",
        seeds: text_seeds,
        check: check_text,
    },
    Parser {
        name: "secret",
        seeds: || texts([&format!("\"0x{}\"\r\n", "aB".repeat(32))]),
        check: check_secret,
    },
    Parser {
        name: "boot_nodes",
        seeds: boot_node_seeds,
        check: check_boot_nodes,
    },
    Parser {
        name: "keystore",
        seeds: keystore_seeds,
        check: check_keystore,
    },
    Parser {
        name: "definitions",
        seeds: definition_seeds,
        check: check_definitions,
    },
    #[cfg(fuzzing)]
    Parser {
        name: "region",
        seeds: || {
            vec![in_folder(|folder| {
                validator_client::fuzz::region_seed(&folder)
            })]
        },
        check: |bytes| in_folder(|folder| validator_client::fuzz::check_region(&folder, bytes)),
    },
];

const PASSWORD: &str = "pass word";

fn text_seeds() -> Vec<Vec<u8>> {
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    vec![
        "\u{feff}café\n".into(),
        utf16("\u{feff}a𝄞", u16::to_le_bytes),
        utf16("café", u16::to_be_bytes),
    ]
}

/// No character is replaced or dropped: encoding the text again, as UTF-8 or either UTF-16, gives
/// the file's bytes.
fn check_text(bytes: &[u8]) -> bool {
    let read = in_folder(|folder| {
        fs::write(folder.join("text"), bytes).unwrap();
        read_text(&folder.join("text"))
    });
    let Ok(text) = read else { return false };
    let is_the_file = |text: &str| {
        let in_utf16 = |order: fn(u16) -> [u8; 2]| {
            text.encode_utf16()
                .flat_map(order)
                .eq(bytes.iter().copied())
        };
        text.as_bytes() == bytes || in_utf16(u16::to_le_bytes) || in_utf16(u16::to_be_bytes)
    };
    assert!(is_the_file(&text) || is_the_file(&format!("\u{feff}{text}")));
    true
}

fn check_secret(bytes: &[u8]) -> bool {
    in_folder(|folder| {
        let file = folder.join("secret");
        fs::write(&file, bytes).unwrap();
        let Ok(secret) = Secret::read(&file) else {
            return false;
        };
        let digits: String = secret
            .bytes()
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        assert!(read_text(&file).unwrap().to_lowercase().contains(&digits));
        true
    })
}

fn boot_node_seeds() -> Vec<Vec<u8>> {
    let key = enr::CombinedKey::secp256k1_from_bytes(&mut [7; 32]).unwrap();
    let record = enr::Enr::builder()
        .ip4([127, 0, 0, 1].into())
        .udp4(9000)
        .build(&key)
        .unwrap();
    texts([
        "127.0.0.1:9000\r\n/ip6/::1/tcp/9000 # ours",
        &format!("---\n- \"{record}\"\n"),
        "['[::1]:9000', 127.0.0.2:1]",
    ])
}

fn check_boot_nodes(bytes: &[u8]) -> bool {
    let listed = in_folder(|folder| {
        fs::write(folder.join("bootstrap_nodes.yaml"), bytes).unwrap();
        BootNode::listed_in(&folder)
    });
    let Ok(nodes) = listed else { return false };
    for node in nodes {
        let text = match &node {
            BootNode::Address(address) => address.to_string(),
            BootNode::Record(record) => record.to_string(),
        };
        assert_eq!(text.parse(), Ok(node));
    }
    true
}

fn keystore_seeds() -> Vec<Vec<u8>> {
    let pbkdf2 = Keystore::insecure_json(&SecretKey::interop(0), PASSWORD).unwrap();
    let mut scrypt: Value = serde_json::from_str(&pbkdf2).unwrap();
    scrypt["crypto"]["kdf"] =
        json!({"function": "scrypt", "params": {"n": 2, "r": 1, "p": 1, "salt": "00"}});
    texts([&pbkdf2, &scrypt.to_string()])
}

/// Whether the key derivation is either quick, or so costly that the keystore is refused. Anything
/// between would stall the fuzzer.
fn is_quick_or_refused(text: &str) -> bool {
    let Ok(keystore) = serde_json::from_str::<Value>(text) else {
        return false;
    };
    let kdf = &keystore["crypto"]["kdf"];
    let number = |name: &str| kdf["params"][name].as_u64().map(u128::from);
    match (
        kdf["function"].as_str(),
        number("c"),
        [number("n"), number("r"), number("p")],
    ) {
        (Some("pbkdf2"), Some(rounds), _) => rounds <= 16 || rounds > 1 << 24,
        (Some("scrypt"), _, [Some(n), Some(r), Some(p)]) => {
            n * r <= 16 || n * r > 1 << 23 || p > 16
        }
        _ => false,
    }
}

fn check_keystore(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let Ok(keystore) = Keystore::from_json(&text) else {
        return false;
    };
    if is_quick_or_refused(&text)
        && let Ok(key) = keystore.decrypt(PASSWORD)
    {
        assert!(
            keystore
                .pubkey()
                .is_none_or(|named| named == key.public_key().to_bytes())
        );
        assert!(keystore.decrypt("another").is_err());
    }
    true
}

fn definition_seeds() -> Vec<Vec<u8>> {
    texts([
        "- enabled: true\n  voting_keystore_path: /moved/a/keystore.json\n  voting_keystore_password: pass word\n",
        "- {enabled: false, voting_keystore_path: a/keystore.json}\n- {enabled: false, type: web3signer}\n",
        "---\n- enabled: true\n  voting_keystore_path: a/keystore.json\n  voting_keystore_password_path: /password\n",
    ])
}

fn check_definitions(bytes: &[u8]) -> bool {
    static KEYSTORE: LazyLock<Vec<u8>> = LazyLock::new(|| keystore_seeds().remove(0));
    // The paths in the list are opened, so they must stay inside the temporary folder. Inputs that
    // could escape it are skipped, and absolute paths are moved under it.
    let text = String::from_utf8_lossy(bytes);
    if text.contains(['\\', '\0']) || text.contains("..") {
        return false;
    }
    in_folder(|folder| {
        let mut confined = String::new();
        for letter in text.chars() {
            if letter == '/' && !confined.ends_with(|last: char| last.is_ascii_alphanumeric()) {
                confined.push_str(folder.to_str().unwrap());
            }
            confined.push(letter);
        }
        fs::create_dir(folder.join("a")).unwrap();
        fs::write(folder.join("a/keystore.json"), &*KEYSTORE).unwrap();
        fs::write(folder.join("password"), PASSWORD).unwrap();
        fs::write(folder.join("validator_definitions.yml"), confined).unwrap();
        let password_file = Some(folder.join("password"));
        let found = Directories {
            validators: folder,
            secrets: None,
            password_file,
        }
        .find();
        if let Err(error) = &found {
            assert!(!format!("{error:#}").contains(PASSWORD) || is_in_a_path(&text));
        }
        found.is_ok()
    })
}

/// Whether the password is part of a path in the list. A mutation can put it there, and an error
/// may then rightly print it.
fn is_in_a_path(text: &str) -> bool {
    let Ok(serde_yaml_ng::Value::Sequence(entries)) = serde_yaml_ng::from_str(text) else {
        return true;
    };
    let mut paths = entries.iter().flat_map(|it| {
        [
            &it["voting_keystore_path"],
            &it["voting_keystore_password_path"],
        ]
    });
    paths.any(|path| path.as_str().is_some_and(|path| path.contains(PASSWORD)))
}
