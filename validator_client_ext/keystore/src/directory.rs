//! Finding keystores and their passwords on disk, and saving imported ones.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use bls::{PublicKeyBytes, SecretKey};
use environment::{create_directory, read_text, sync_parent, write_atomically};
use serde::{Deserialize, Deserializer};

use crate::{Keystore, Password};

const KEYSTORE: &str = "voting-keystore.json";
const DEFINITIONS: &str = "validator_definitions.yml";

/// A directory of keystores, and where their passwords are.
#[derive(Debug, Clone)]
pub struct Directories {
    /// The directory that has the keystores, directly or one level down.
    pub validators: PathBuf,
    /// A directory with a password file for each key, named `0xPUBKEY`.
    pub secrets: Option<PathBuf>,
    /// A file with the password of every keystore that has none of its own.
    pub password_file: Option<PathBuf>,
}

/// A keystore that was found on disk, with its password.
pub struct Stored {
    pub keystore: Keystore,
    file: PathBuf,
    password: Password,
}

/// An entry of Lighthouse's `validator_definitions.yml`.
#[derive(Deserialize)]
struct Definition {
    enabled: bool,
    voting_keystore_path: Option<PathBuf>,
    voting_keystore_password_path: Option<PathBuf>,
    #[serde(default, deserialize_with = "zeroizing_password")]
    voting_keystore_password: Option<Password>,
}

fn zeroizing_password<'de, D: Deserializer<'de>>(text: D) -> Result<Option<Password>, D::Error> {
    Ok(Option::<String>::deserialize(text)?.map(Password::new))
}

impl Stored {
    /// Decrypts the secret key. An error names the file.
    pub fn decrypt(&self) -> Result<SecretKey> {
        self.keystore
            .decrypt(&self.password)
            .with_context(|| format!("cannot open {}", self.file.display()))
    }
}

fn read_keystore(file: &Path) -> Result<Keystore> {
    Keystore::from_json(&read_text(file)?).with_context(|| format!("cannot use {}", file.display()))
}

fn entries(dir: &Path) -> Result<Vec<PathBuf>> {
    let listing =
        fs::read_dir(dir).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<_> = listing.with_context(|| format!("cannot list {}", dir.display()))?;
    paths.sort();
    Ok(paths)
}

/// Decides by file name, since the deposit CLI puts its deposit data in the same directory, and a
/// withdrawal keystore must not be decrypted.
fn is_voting_keystore(path: &Path) -> bool {
    let name = path
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .to_lowercase();
    name == KEYSTORE || (name.starts_with("keystore") && name.ends_with(".json"))
}

impl Directories {
    /// The directories `validators` and `secrets` in `dir`.
    pub fn under(dir: &Path) -> Self {
        Self {
            validators: dir.join("validators"),
            secrets: Some(dir.join("secrets")),
            password_file: None,
        }
    }

    /// Finds every keystore that `validator_definitions.yml` does not disable, with its password.
    pub fn find(&self) -> Result<Vec<Stored>> {
        let mut found = Vec::new();
        let mut listed = Vec::new();
        for definition in self.definitions()? {
            let Some(path) = &definition.voting_keystore_path else {
                if definition.enabled {
                    bail!(
                        "{DEFINITIONS} in {} names a remote signer, which is not supported",
                        self.validators.display()
                    );
                }
                continue;
            };
            // The listed paths are absolute, and so are wrong in a directory that was copied from
            // another machine. Prefer the file with the same last two components here.
            let tail: PathBuf = path
                .iter()
                .skip(path.iter().count().saturating_sub(2))
                .collect();
            let file = Some(self.validators.join(tail))
                .filter(|here| here.exists())
                .unwrap_or(self.validators.join(path));
            if !definition.enabled && !file.exists() {
                continue;
            }
            let keystore = read_keystore(&file)?;
            listed.push((file.clone(), keystore.pubkey()));
            if definition.enabled {
                let password_file = definition
                    .voting_keystore_password_path
                    .filter(|path| path.exists());
                let password = match definition.voting_keystore_password {
                    Some(password) => password,
                    None => self.password(&keystore, &file, password_file)?,
                };
                found.push(Stored {
                    keystore,
                    file,
                    password,
                });
            }
        }
        for entry in entries(&self.validators)? {
            let files = if entry.is_dir() {
                entries(&entry)?
            } else {
                vec![entry]
            };
            for file in files.into_iter().filter(|file| is_voting_keystore(file)) {
                let keystore = read_keystore(&file)?;
                if listed.iter().all(|(other, key)| {
                    *other != file && (key.is_none() || *key != keystore.pubkey())
                }) {
                    found.push(Stored {
                        password: self.password(&keystore, &file, None)?,
                        keystore,
                        file,
                    });
                }
            }
        }
        Ok(found)
    }

    fn definitions(&self) -> Result<Vec<Definition>> {
        let file = self.validators.join(DEFINITIONS);
        if !file.exists() {
            return Ok(Vec::new());
        }
        // The parser's error is withheld, because it could quote a password.
        let parsed = serde_yaml_ng::from_str::<Option<_>>(&Password::new(read_text(&file)?))
            .map_err(|error| error.location());
        parsed.map(Option::unwrap_or_default).or_else(|location| {
            bail!(
                "{} is not a list of validator definitions: see line {}",
                file.display(),
                location.map_or(1, |it| it.line())
            )
        })
    }

    fn password(
        &self,
        keystore: &Keystore,
        file: &Path,
        named: Option<PathBuf>,
    ) -> Result<Password> {
        let names = [
            keystore.pubkey().map(|key| key.to_string().into()),
            file.parent().and_then(Path::file_name).map(PathBuf::from),
        ];
        let mut own = self
            .secrets
            .iter()
            .flat_map(|dir| names.iter().flatten().map(|name| dir.join(name)));
        let path = named
            .or(own.find(|path| path.is_file()))
            .or(self.password_file.clone());
        let path = path.with_context(|| {
            format!(
                "there is no password for {}: give --secrets-dir or --password-file",
                file.display()
            )
        })?;
        Ok(read_text(&path)?.into())
    }

    /// Saves a keystore and its password in Lighthouse's layout, readable only by the owner.
    pub fn save(&self, key: &PublicKeyBytes, json: &str, password: &str) -> Result<()> {
        let dir = self.validators.join(key.to_string());
        let secrets = self
            .secrets
            .as_ref()
            .context("there is no secrets directory")?;
        for dir in [&dir, secrets] {
            create_directory(dir, 0o700)?;
        }
        // The password goes first, so that a crash leaves no keystore that cannot be opened.
        write_atomically(&secrets.join(key.to_string()), password.as_bytes(), 0o600)?;
        write_atomically(&dir.join(KEYSTORE), json.as_bytes(), 0o600)
    }

    /// Deletes what [`Self::save`] wrote, if it is there.
    pub fn remove(&self, key: &PublicKeyBytes) -> Result<()> {
        let dir = self.validators.join(key.to_string());
        if dir.join(KEYSTORE).exists() {
            fs::remove_file(dir.join(KEYSTORE))
                .and_then(|()| sync_parent(&dir.join(KEYSTORE)))
                .with_context(|| format!("cannot delete the keystore in {}", dir.display()))?;
            _ = fs::remove_dir(dir);
            if let Some(secrets) = &self.secrets {
                _ = fs::remove_file(secrets.join(key.to_string()));
            }
        }
        Ok(())
    }
}
