//! The files of one case.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use ssz::{Decode, Encode};
use state_processing::{BlockError, Signatures, State};
use types::{BeaconState, Config, Epoch, Preset};

/// Names the origin of an official case. It has nothing to check, so it need not be read.
const MANIFEST: &str = "manifest.yaml";

/// A case's `meta.yaml`.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Meta {
    pub(crate) blocks_count: usize,
    /// The epoch whose rewards a `rewards/window` case computes.
    pub(crate) epoch: Option<Epoch>,
    /// The rule that an invalid case breaks. The official vectors do not say.
    error: Option<String>,
    /// 2 means that the signatures are not real.
    bls_setting: u8,
}

impl Meta {
    pub(crate) fn signatures(&self) -> Signatures {
        if self.bls_setting == 2 {
            Signatures::skip()
        } else {
            Signatures::collect()
        }
    }
}

/// A case's folder. It records which files were read, for [`Self::check_all_read`].
pub(crate) struct Case<'a> {
    folder: &'a Path,
    pub(crate) fork: &'a str,
    pub(crate) handler: &'a str,
    read: RefCell<BTreeSet<PathBuf>>,
}

impl<'a> Case<'a> {
    pub(crate) fn new(folder: &'a Path, fork: &'a str, handler: &'a str) -> Self {
        Self {
            folder,
            fork,
            handler,
            read: RefCell::new([folder.join(MANIFEST)].into()),
        }
    }

    pub(crate) fn has(&self, file: &str) -> bool {
        self.folder.join(file).exists()
    }

    fn read(&self, file: &str) -> Result<Vec<u8>> {
        self.read.borrow_mut().insert(self.folder.join(file));
        fs::read(self.folder.join(file)).with_context(|| format!("cannot read {file}"))
    }

    pub(crate) fn yaml<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        serde_yaml_ng::from_slice(&self.read(&format!("{name}.yaml"))?)
            .with_context(|| format!("in {name}.yaml"))
    }

    pub(crate) fn ssz_bytes(&self, name: &str) -> Result<Vec<u8>> {
        Ok(snap::raw::Decoder::new().decompress_vec(&self.read(&format!("{name}.ssz_snappy"))?)?)
    }

    pub(crate) fn ssz<T: Decode>(&self, name: &str) -> Result<T> {
        T::from_ssz_bytes(&self.ssz_bytes(name)?)
            .map_err(|error| anyhow!("cannot decode {name}: {error:?}"))
    }

    pub(crate) fn meta(&self) -> Result<Meta> {
        if self.has("meta.yaml") {
            self.yaml("meta")
        } else {
            Ok(Meta::default())
        }
    }

    pub(crate) fn config<P: Preset>(&self) -> Result<Config> {
        if !self.has("config.yaml") {
            return Ok(Config::of_preset(P::NAME));
        }
        Ok(Config::from_yaml(&String::from_utf8(
            self.read("config.yaml")?,
        )?)?)
    }

    pub(crate) fn state<P: Preset>(&self, name: &str) -> Result<State<P>> {
        Ok(State::new(self.ssz(name)?, Arc::new(self.config::<P>()?))?)
    }

    /// Applies `change` to the state in the file `pre`. The result must be the state in the file
    /// `post`. If there is no such file, `change` must fail, with the rule that `meta.yaml` names.
    pub(crate) fn check_transition<P: Preset>(
        &self,
        [pre, post]: [&str; 2],
        change: impl FnOnce(&mut State<P>) -> Result<()>,
    ) -> Result<()> {
        let mut state = self.state::<P>(pre)?;
        let expected_rule = self.meta()?.error;
        match (change(&mut state), self.has(&format!("{post}.ssz_snappy"))) {
            (Err(error), false) => {
                match (expected_rule, error.downcast_ref().map(BlockError::rule)) {
                    (Some(expected), broken) if broken.as_ref() != Some(&expected) => {
                        bail!("it broke {broken:?}, not {expected}: {error}")
                    }
                    _ => Ok(()),
                }
            }
            (Err(error), true) => Err(error.context("a valid case was refused")),
            (Ok(()), false) => bail!("an invalid case was accepted"),
            (Ok(()), true) => compare(&mut state, self.ssz(post)?),
        }
    }

    /// Fails if the case has a file that its handler ignored.
    pub(crate) fn check_all_read(&self) -> Result<()> {
        match crate::entries(self.folder)?
            .into_iter()
            .find(|file| !self.read.borrow().contains(file))
        {
            Some(file) => bail!("{} was never read", file.display()),
            None => Ok(()),
        }
    }
}

/// Roots are compared as well as bytes, since a stale cached hash would not show in the bytes.
fn compare<P: Preset>(actual: &mut State<P>, expected: BeaconState<P>) -> Result<()> {
    let root = actual.root()?;
    if actual.as_ssz_bytes() != expected.as_ssz_bytes() {
        let actual = serde_json::to_value(&**actual)?;
        let expected = serde_json::to_value(&expected)?;
        let fields = expected.as_object().into_iter().flatten();
        let wrong: Vec<_> = fields
            .filter(|(name, value)| actual.get(name) != Some(value))
            .map(|(name, _)| name)
            .collect();
        bail!("the state differs in {wrong:?}");
    }
    ensure!(
        root == tree_hash::TreeHash::tree_hash_root(&expected),
        "the state's bytes are right, but its root is wrong"
    );
    Ok(())
}
