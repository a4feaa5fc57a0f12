//! The consensus specification's BLS vectors, and those of ethereum/bls12-381-tests.

use std::fs;
use std::path::Path;

use alloy_primitives::Bytes;
use anyhow::{Context, Result, bail, ensure};
use bls::{
    Error, INFINITY_SIGNATURE, KeySum, Message, PublicKey, SecretKey, Signature, SignatureSet,
    hash_to_curve, verify_each,
};
use serde_json::{Value, json};

use crate::case::Case;
use crate::report::{CaseResult, Report};

/// The domain separation tag of the `hash_to_G2` cases.
const RFC_9380_TAG: &[u8] = b"QUUX-V01-CS02-with-BLS12381G2_XMD:SHA-256_SSWU_RO_";

pub(super) fn run(case: &Case<'_>) -> Result<()> {
    check(case.handler, &case.yaml("data")?)
}

/// Runs the sets of ethereum/bls12-381-tests: a folder of JSON files for each function.
pub fn run_bls_sets(root: &Path) -> Result<Report> {
    let mut report = Report::default();
    for folder in crate::entries_or_report(root, &mut report)? {
        let function = folder.file_name().unwrap_or_default().to_string_lossy();
        let run_file = |file: &Path| check(&function, &serde_json::from_slice(&fs::read(file)?)?);
        let files = crate::entries_or_report(&folder, &mut report)?;
        report.add(
            format!("bls/{function}"),
            files
                .iter()
                .map(|file| CaseResult::of(file, run_file(file))),
        );
    }
    Ok(report)
}

fn check(function: &str, case: &Value) -> Result<()> {
    let input = field(case, "input")?;
    let expected = field(case, "output")?;
    // A refused input is `false` from a predicate, and null from anything else.
    let actual = match evaluate(function, input) {
        Err(error) if error.is::<Error>() || error.is::<std::array::TryFromSliceError>() => {
            if expected.is_boolean() {
                json!(false)
            } else {
                Value::Null
            }
        }
        result => result?,
    };
    let expected = if function == "hash_to_G2" {
        &compressed_x(expected)?
    } else {
        expected
    };
    ensure!(actual == *expected, "got {actual}, not {expected}");
    Ok(())
}

/// The output of the named BLS function, in the JSON form that the cases use.
fn evaluate(function: &str, input: &Value) -> Result<Value> {
    let get = |name| field(input, name);
    Ok(match function {
        "sign" => {
            let secret = SecretKey::from_bytes(&bytes(get("privkey")?)?[..].try_into()?)?;
            json!(secret.sign(&message(get("message")?)?).to_bytes())
        }
        "verify" => {
            json!(
                signature(get("signature")?)?
                    .verify(&key(get("pubkey")?)?, &message(get("message")?)?)
            )
        }
        "aggregate" | "eth_aggregate_pubkeys" if input == &json!([]) => Value::Null,
        "aggregate" => json!(Signature::aggregate(&list(input, signature)?).to_bytes()),
        "eth_aggregate_pubkeys" => json!(key_sum(input)?.to_bytes()),
        "eth_fast_aggregate_verify" if get("pubkeys")? == &json!([]) => {
            json!(get("signature")? == &json!(INFINITY_SIGNATURE))
        }
        "fast_aggregate_verify" | "eth_fast_aggregate_verify" => {
            json!(
                signature(get("signature")?)?
                    .verify(&key_sum(get("pubkeys")?)?, &message(get("message")?)?)
            )
        }
        "aggregate_verify" => {
            let messages = list(get("messages")?, message)?;
            let signed: Vec<_> = list(get("pubkeys")?, key)?
                .into_iter()
                .zip(&messages)
                .collect();
            json!(signature(get("signature")?)?.aggregate_verify(&signed))
        }
        "batch_verify" => {
            let messages = list(get("messages")?, message)?;
            let parts = list(get("pubkeys")?, key)?
                .into_iter()
                .zip(&messages)
                .zip(list(get("signatures")?, signature)?);
            let sets: Vec<_> = parts
                .map(|((key, message), signature)| SignatureSet {
                    key,
                    message,
                    signature,
                })
                .collect();
            json!(!verify_each(&sets).contains(&false))
        }
        // The identity is a well-formed point, though not a usable key.
        "deserialization_G1" => {
            json!(matches!(
                PublicKey::from_bytes(&bytes(get("pubkey")?)?[..].try_into()?),
                Ok(_) | Err(Error::IdentityKey)
            ))
        }
        "deserialization_G2" => signature(get("signature")?).map(|_| json!(true))?,
        "hash_to_G2" => {
            let mut point = hash_to_curve(
                get("msg")?
                    .as_str()
                    .context("the message is not text")?
                    .as_bytes(),
                RFC_9380_TAG,
            );
            // Clears the flag bits.
            point[0] &= 0x1f;
            json!(Bytes::from(point))
        }
        _ => bail!("there is no handler for bls/{function}"),
    })
}

/// The compressed encoding of a G2 point without its three flag bits: `x`, imaginary part first.
/// The `sign` cases cover the flag bits.
fn compressed_x(point: &Value) -> Result<Value> {
    let (real, imaginary) = field(point, "x")?
        .as_str()
        .and_then(|x| x.split_once(','))
        .context("x is not a pair")?;
    Ok(json!(format!(
        "{imaginary}{}",
        real.trim_start_matches("0x")
    )))
}

fn field<'a>(value: &'a Value, name: &str) -> Result<&'a Value> {
    value
        .get(name)
        .with_context(|| format!("the field {name} is missing"))
}

fn list<T>(value: &Value, item: fn(&Value) -> Result<T>) -> Result<Vec<T>> {
    value
        .as_array()
        .context("a list was expected")?
        .iter()
        .map(item)
        .collect()
}

fn bytes(value: &Value) -> Result<Bytes> {
    Ok(serde_json::from_value(value.clone())?)
}

fn message(value: &Value) -> Result<Message> {
    bytes(value).map(Message::new)
}

fn signature(value: &Value) -> Result<Signature> {
    Ok(Signature::from_bytes(&bytes(value)?[..].try_into()?)?)
}

fn public_key(value: &Value) -> Result<PublicKey> {
    Ok(PublicKey::from_bytes(&bytes(value)?[..].try_into()?)?)
}

fn key(value: &Value) -> Result<KeySum> {
    Ok((&public_key(value)?).into())
}

fn key_sum(value: &Value) -> Result<KeySum> {
    Ok(KeySum::of(&list(value, public_key)?))
}
