//! The Keymanager API: listing, importing and deleting keys, and signing an exit.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Result, ensure};
use api::server::{ApiError, ApiResult, TOKEN_FILE, behind_token, bind, data, parse, parse_json};
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Json, Router};
use environment::{Environment, read_text};
use keystore::{Keystore, Password};
use serde::Deserialize;
use serde_json::{Value, json};
use slashing_protection::Interchange;
use slog::{info, warn};
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};
use tokio::task::spawn_blocking;
use types::{Epoch, PublicKeyBytes};
use zeroize::Zeroizing;

use crate::duties::DutiesService;
use crate::keys::{Key, KeyFiles};
use crate::signer::Signer;

/// The length of the 256 bits in hex that the API's specification recommends.
const RECOMMENDED_TOKEN_LENGTH: usize = 64;
/// The least that is accepted of a token that an operator wrote, or brought from another client.
const MIN_TOKEN_LENGTH: usize = 32;
/// The most that the bodies of running and waiting imports and deletions may total. They outlive
/// their connections, so the connection limit does not bound them.
const PENDING_CHANGE_BYTES: usize = 128 << 20;
/// A change counts as at least this size, which limits pending changes to 1,024.
const MIN_CHANGE_BYTES: usize = PENDING_CHANGE_BYTES >> 10;

struct Keymanager {
    duties: Arc<DutiesService>,
    /// The lock lets one change run at a time.
    files: Mutex<KeyFiles>,
    budget: Arc<Semaphore>,
}

type Shared = State<Arc<Keymanager>>;

pub(crate) async fn serve(
    address: Option<SocketAddr>,
    env: &Environment,
    duties: Arc<DutiesService>,
    files: KeyFiles,
) -> Result<()> {
    let Some(address) = address else {
        return std::future::pending().await;
    };
    let token_file = env.datadir.file(TOKEN_FILE);
    if !token_file.exists() {
        env.datadir.secret(TOKEN_FILE)?;
    }
    let token = Zeroizing::new(Zeroizing::new(read_text(&token_file)?).trim().to_owned());
    ensure!(
        token.len() >= MIN_TOKEN_LENGTH,
        "the token in {} has fewer than {MIN_TOKEN_LENGTH} characters",
        token_file.display()
    );
    if token.len() < RECOMMENDED_TOKEN_LENGTH {
        warn!(env.log, "The Keymanager API's token has under 256 bits: delete its file to get a new one";
            "token_file" => %token_file.display());
    }
    let routes = Router::new()
        .route("/eth/v1/keystores", get(list).post(import).delete(delete))
        .route("/eth/v1/remotekeys", get(async || data([(); 0])))
        .route("/eth/v1/validator/{pubkey}/voluntary_exit", post(sign_exit))
        .with_state(Arc::new(Keymanager {
            duties,
            files: Mutex::new(files),
            budget: Arc::new(Semaphore::new(PENDING_CHANGE_BYTES)),
        }));
    let listener = bind(address).await?;
    info!(env.log, "Keymanager API started"; "http" => %listener.local_addr()?, "token_file" => %token_file.display());
    api::server::serve(listener, behind_token(routes, token)).await
}

/// Lists the keys. The signer's thread only copies them, since duties wait for that thread.
async fn list(State(manager): Shared) -> ApiResult {
    let copy = |key: &Key| (key.public, key.derivation_path.clone());
    let keys: Vec<_> = manager
        .duties
        .signer
        .call(move |signer| signer.keys.all().iter().map(copy).collect())
        .await?;
    let describe = |(public, path): &(PublicKeyBytes, Option<Box<str>>)| {
        json!({
            "validating_pubkey": public,
            "derivation_path": path.as_deref().unwrap_or_default(),
            "readonly": path.is_none(),
        })
    };
    spawn_blocking(move || data(keys.iter().map(describe).collect::<Vec<_>>())).await?
}

fn reserve(budget: &Arc<Semaphore>, body: &[u8]) -> ApiResult<OwnedSemaphorePermit> {
    let permit = budget
        .clone()
        .try_acquire_many_owned(body.len().max(MIN_CHANGE_BYTES) as u32);
    permit.map_err(|_| ApiError::unavailable("too many changes of keys are waiting"))
}

#[derive(Deserialize)]
struct ImportRequest {
    keystores: Vec<String>,
    passwords: Vec<String>,
    slashing_protection: Option<String>,
}

fn status(outcome: Result<&str>) -> Value {
    outcome.map_or_else(
        |error| json!({"status": "error", "message": format!("{error:#}")}),
        |status| json!({"status": status}),
    )
}

/// Like a deletion, an import runs to completion even if its client disconnects, so that the files
/// and the signer agree.
async fn import(State(manager): Shared, body: Bytes) -> ApiResult {
    let permit = reserve(&manager.budget, &body)?;
    // The parser's error is withheld, because it could quote a password.
    let request = parse_json(&body).map_err(|_| {
        ApiError::bad_request("the body needs keystores and passwords, each a list of strings")
    });
    tokio::spawn(manager.import(request?, permit)).await?
}

#[derive(Deserialize)]
struct DeleteRequest {
    pubkeys: Vec<String>,
}

async fn delete(State(manager): Shared, body: Bytes) -> ApiResult {
    let permit = reserve(&manager.budget, &body)?;
    let keys = parse_json::<DeleteRequest>(&body)?.pubkeys;
    let keys = keys
        .iter()
        .map(|key| parse("public key", &key.to_lowercase()))
        .collect::<ApiResult<_>>()?;
    tokio::spawn(manager.delete(keys, permit)).await?
}

impl Keymanager {
    /// Imports the slashing protection history first. If that fails, no key is imported.
    async fn import(
        self: Arc<Self>,
        request: ImportRequest,
        _permit: OwnedSemaphorePermit,
    ) -> ApiResult {
        let ImportRequest {
            keystores,
            passwords,
            slashing_protection,
        } = request;
        let passwords: Vec<_> = passwords.into_iter().map(Password::new).collect();
        if passwords.len() != keystores.len() {
            return Err(ApiError::bad_request(format!(
                "there are {} keystores and {} passwords",
                keystores.len(),
                passwords.len()
            )));
        }
        let files = self.files.lock().await;
        let signer = &self.duties.signer;
        if let Some(text) = slashing_protection.filter(|text| !text.trim().is_empty()) {
            let history = spawn_blocking(move || Interchange::from_json(&text)).await?;
            let imported = signer
                .call(move |signer| signer.protection.import(history?))
                .await?;
            imported.map_err(|error| {
                ApiError::bad_request(format!("cannot import the slashing protection: {error}"))
            })?;
        }
        let mut held: HashSet<_> = signer
            .call(|signer| signer.keys.all().iter().map(|key| key.public).collect())
            .await?;
        let mut statuses = Vec::new();
        let mut added = Vec::new();
        for (json, password) in keystores.into_iter().zip(passwords) {
            let key_files = files.clone();
            let open = move || -> Result<_> {
                let keystore = Keystore::from_json(&json)?;
                let key = Key::new(
                    keystore.decrypt(&password)?,
                    Some(keystore.derivation_path()),
                );
                key_files.reject_devnet_keys(std::slice::from_ref(&key))?;
                Ok((key, json, password))
            };
            // Key derivation can take many seconds, so it stays off the thread pool that signs.
            let opened = spawn_blocking(open).await?;
            let outcome = opened.and_then(|(key, json, password)| {
                if held.contains(&key.public) {
                    return Ok("duplicate");
                }
                files.save(&key.public, &json, &password)?;
                held.insert(key.public);
                added.push(key);
                Ok("imported")
            });
            statuses.push(status(outcome));
        }
        info!(self.duties.log, "Imported keys"; "count" => added.len());
        signer
            .call(|signer| signer.change_keys(added, |_| true))
            .await??;
        data(statuses)
    }

    /// The history is read after the keys have stopped signing, so it is complete.
    async fn delete(
        self: Arc<Self>,
        keys: Vec<PublicKeyBytes>,
        _permit: OwnedSemaphorePermit,
    ) -> ApiResult {
        let guard = self.files.lock().await;
        let files = guard.clone();
        let delete = move |signer: &mut Signer| -> Result<_> {
            let mut deleted = HashSet::new();
            let mut remove = |public: &PublicKeyBytes| {
                let Some(key) = signer
                    .keys
                    .key(public)
                    .filter(|_| !deleted.contains(public))
                else {
                    return Ok(false);
                };
                ensure!(key.derivation_path.is_some(), "it is one of --devnet-keys");
                files.delete(public).map(|()| deleted.insert(*public))
            };
            let outcomes: Vec<_> = keys.iter().map(&mut remove).collect();
            signer.change_keys(Vec::new(), |key| !deleted.contains(key))?;
            let stopped: HashSet<_> = keys
                .iter()
                .filter(|key| signer.keys.key(key).is_none())
                .collect();
            let history = signer.protection.export(|key| stopped.contains(key))?;
            let known = history.keys();
            let name = |key, was_held| {
                if was_held {
                    "deleted"
                } else if known.contains(key) {
                    "not_active"
                } else {
                    "not_found"
                }
            };
            let statuses: Vec<_> = keys
                .iter()
                .zip(outcomes)
                .map(|(key, outcome)| status(outcome.map(|was_held| name(key, was_held))))
                .collect();
            Ok(json!({"data": statuses, "slashing_protection": serde_json::to_string(&history)?}))
        };
        Ok(Json(self.duties.signer.call(delete).await??).into_response())
    }
}

#[derive(Deserialize)]
struct ExitQuery {
    epoch: Option<String>,
}

async fn sign_exit(
    State(manager): Shared,
    Path(key): Path<String>,
    Query(query): Query<ExitQuery>,
) -> ApiResult {
    let key: PublicKeyBytes = parse("public key", &key.to_lowercase())?;
    let duties = &manager.duties;
    let epoch: Epoch = match query.epoch {
        Some(text) => parse("epoch", &text)?,
        None => duties.testnet.epoch_of(duties.clock.now()),
    };
    _ = duties.resolve_indices().await;
    let exit = duties
        .signer
        .call(move |signer| signer.sign_exit(&key, epoch))
        .await?;
    data(exit.ok_or(ApiError::not_found(
        "the key is not here, or is not in the registry",
    ))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiting_changes_are_bounded_in_number_and_in_size() {
        let budget = Arc::new(Semaphore::new(PENDING_CHANGE_BYTES));
        for (bytes, most) in [(2, 1024), (32 << 20, 4)] {
            let body = vec![0; bytes];
            let waiting = Vec::from_iter(std::iter::from_fn(|| reserve(&budget, &body).ok()));
            assert_eq!(waiting.len(), most);
            assert_eq!(reserve(&budget, &body).unwrap_err().0, 503);
        }
    }
}
