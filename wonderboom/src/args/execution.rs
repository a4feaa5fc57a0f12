//! The flags that name external execution clients.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use api::Url;
use environment::Secret;
use execution::{Engine, Genesis};
use types::{PresetName, with_preset};

#[derive(clap::Args, Clone)]
pub(crate) struct EngineArgs {
    /// The Engine API of an execution client. A devnet takes one for each operator, with commas
    /// between [default: the embedded execution layer]
    #[arg(long, value_name = "URL", value_delimiter = ',', value_parser = api::parse_url, requires = "execution_jwt")]
    pub(crate) execution_endpoint: Vec<Url>,
    /// The file with the secret that the execution client shares: 32 bytes in hex. A devnet takes
    /// one for all, or one for each
    #[arg(
        long,
        value_name = "FILE",
        value_delimiter = ',',
        requires = "execution_endpoint"
    )]
    execution_jwt: Vec<PathBuf>,
}

impl EngineArgs {
    /// The URL and the JWT secret's file of the execution client with this number. `None` if the
    /// execution layer is the embedded one.
    pub(crate) fn client(&self, number: usize) -> Option<(&Url, &PathBuf)> {
        self.execution_endpoint.get(number).zip(
            self.execution_jwt
                .get(number)
                .or(self.execution_jwt.first()),
        )
    }

    /// Exits with a usage error unless there are no execution clients, or `count` of them.
    pub(crate) fn expect_count(&self, count: usize, reason: &str) {
        let urls = self.execution_endpoint.len();
        let secrets = self.execution_jwt.len();
        if urls > 0 && (urls != count || (secrets != 1 && secrets != count)) {
            crate::args::usage_error(format!(
                "{reason}, but there are {urls} of --execution-endpoint and {secrets} of --execution-jwt"
            ));
        }
    }

    /// An Engine API client for the execution client with this number, which must be on `chain_id`
    /// if one is given.
    pub(crate) fn engine(&self, number: usize, chain_id: Option<u64>) -> Result<Option<Engine>> {
        self.client(number)
            .map(|(url, secret)| {
                Ok(Engine::new(
                    url.clone(),
                    Secret::read(secret)?.bytes(),
                    chain_id,
                )?)
            })
            .transpose()
    }

    /// The genesis block that all the clients have, if there are any.
    pub(crate) async fn genesis(&self, preset: PresetName) -> Result<Option<Genesis>> {
        let mut agreed: Option<Genesis> = None;
        for (number, url) in self.execution_endpoint.iter().enumerate() {
            let engine = self
                .engine(number, agreed.as_ref().map(|genesis| genesis.chain_id))?
                .context("there is no --execution-jwt")?;
            let genesis = with_preset!(preset, P => engine.genesis::<P>().await)
                .with_context(|| format!("cannot use {url}"))?;
            let hash = genesis.header.block_hash;
            ensure!(
                agreed.get_or_insert(genesis).header.block_hash == hash,
                "the execution client at {url} has another genesis block than the first"
            );
        }
        Ok(agreed)
    }
}
