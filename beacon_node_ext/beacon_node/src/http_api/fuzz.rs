//! Fuzz targets for the API's ids, headers and queries. Each check returns whether its input was
//! accepted.
#![allow(clippy::unwrap_used)]

use std::sync::{Arc, LazyLock};
use std::{env, fs, process};

use api::server::ApiResult;
use api::{JSON, SSZ};
use axum::extract::Query;
use axum::http::header::{ACCEPT, CONTENT_TYPE};
use axum::http::{HeaderMap, HeaderValue};
use slog::Logger;
use store::Store;
use tree_hash::TreeHash;
use types::{BeaconState, Config, Minimal, PresetName, Slot, ValidatorIndex};

use super::encoding::{Params, is_ssz, prefers_ssz};
use super::ids::expect_validator;
use crate::chain::{BeaconChainView, Chain, StartupInputs};

/// A chain of four validators, at genesis.
static VIEW: LazyLock<Arc<BeaconChainView<Minimal>>> = LazyLock::new(|| {
    let config = Arc::new(Config::devnet(PresetName::Minimal));
    let pubkeys = [0, 1, 2, 3].map(|index| bls::SecretKey::interop(index).public_key().to_bytes());
    let genesis =
        state_processing::genesis_state(config.clone(), 0, &pubkeys, Default::default()).unwrap();
    let file = env::temp_dir().join(format!("wonderboom-fuzz-{}.redb", process::id()));
    let store = Store::open(&file).unwrap();
    fs::remove_file(file).unwrap();
    let start = StartupInputs {
        store,
        config,
        genesis: BeaconState::clone(&genesis),
        checkpoint: None,
    };
    let chain = Chain::open(
        start,
        false,
        Slot(0),
        Logger::root(slog::Discard, slog::o!()),
    )
    .unwrap();
    chain.watch().borrow().clone()
});

/// Asserts that an error is a 4xx: a bad request is never the node's fault.
fn accepted<T>(outcome: ApiResult<T>) -> Option<T> {
    outcome
        .inspect_err(|error| assert!(error.0.is_client_error(), "{error:?}"))
        .ok()
}

/// Valid inputs for [`check_id`].
pub fn id_seeds() -> Vec<Vec<u8>> {
    let key = VIEW.head_state.validator(ValidatorIndex(1)).unwrap().pubkey;
    [
        "head",
        "finalized",
        "0",
        "3",
        &VIEW.genesis_root.to_string(),
        &key.to_string(),
    ]
    .map(Vec::from)
    .into()
}

/// Checks that a block id or validator id resolves only to what it names.
pub fn check_id(bytes: &[u8]) -> bool {
    let id = String::from_utf8_lossy(bytes);
    let block = accepted(VIEW.find_block(&id))
        .inspect(|found| assert_eq!(found.block.message.tree_hash_root(), VIEW.genesis_root));
    let validator = accepted(expect_validator(&VIEW.head_state, &id)).inspect(|index| {
        let key = VIEW.head_state.validator(*index).unwrap().pubkey;
        assert!(id.parse() == Ok(index.0) || id.eq_ignore_ascii_case(&key.to_string()));
    });
    block.is_some() || validator.is_some()
}

/// Valid inputs for [`check_header`].
pub fn header_seeds() -> Vec<Vec<u8>> {
    [
        JSON,
        &format!("{SSZ};q=1.0, {JSON}; q=0.9"),
        "text/html, */*;q=0.1",
    ]
    .map(Vec::from)
    .into()
}

/// Checks that SSZ is chosen only if a header names it or has a wildcard.
pub fn check_header(bytes: &[u8]) -> bool {
    let Ok(value) = HeaderValue::from_bytes(bytes) else {
        return false;
    };
    let headers = HeaderMap::from_iter([(ACCEPT, value.clone()), (CONTENT_TYPE, value)]);
    let choices = [prefers_ssz(&headers), is_ssz(&headers)].map(accepted);
    assert!(
        !choices.contains(&Some(true))
            || bytes.contains(&b'*')
            || String::from_utf8_lossy(bytes).to_lowercase().contains(SSZ)
    );
    choices.iter().any(Option::is_some)
}

/// Valid inputs for [`check_query`].
pub fn query_seeds() -> Vec<Vec<u8>> {
    ["slot=5", "id=1,%202&id=0xab&slot=+7"]
        .map(Vec::from)
        .into()
}

/// Checks that query values are split and trimmed.
pub fn check_query(bytes: &[u8]) -> bool {
    let Ok(uri) = format!("/?{}", String::from_utf8_lossy(bytes)).parse() else {
        return false;
    };
    let Ok(Query(params)) = Query::<Params>::try_from_uri(&uri) else {
        return false;
    };
    assert!(
        params
            .all("id")
            .all(|id| !id.is_empty() && !id.contains(',') && id == id.trim())
    );
    accepted(params.required::<Slot>("slot"))
        .inspect(|_| assert!(params.has("slot")))
        .is_some()
}
