//! `wonderboom genesis`: writing a new network's testnet directory.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use bls::SecretKey;
use environment::Testnet;
use keystore::{Directories, Keystore};
use rayon::prelude::*;

use crate::args::network::NetworkArgs;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to write config.yaml and genesis.ssz
    #[arg(long, value_name = "DIR")]
    testnet_dir: PathBuf,
    /// The time from now to genesis
    #[arg(long, value_name = "SECONDS", default_value_t = 30)]
    genesis_delay: u32,
    /// Also write the keys as keystores, in DIR/validators and DIR/secrets
    #[arg(long, value_name = "DIR")]
    keys_dir: Option<PathBuf>,
    #[command(flatten)]
    network: NetworkArgs,
}

fn write_keystores(dir: &Path, count: u64) -> Result<()> {
    let dirs = Directories::under(dir);
    (0..count)
        .into_par_iter()
        .map(SecretKey::interop)
        .try_for_each(|key| {
            let password = format!("{:032x}", rand::random::<u128>());
            dirs.save(
                &key.public_key().to_bytes(),
                &Keystore::insecure_json(&key, &password)?,
                &password,
            )
        })
}

pub(crate) async fn run(mut args: Args) -> Result<()> {
    ensure!(
        !Testnet::exists(&args.testnet_dir),
        "{} already holds a network",
        args.testnet_dir.display()
    );
    args.network.ask_engines().await?;
    if let Some(dir) = &args.keys_dir {
        write_keystores(dir, args.network.validators)?;
    }
    let testnet = args
        .network
        .create(&args.testnet_dir, |_| args.genesis_delay.into())?;
    say!(
        "Wrote {}. Genesis is at Unix time {}, and the validators have the keys --devnet-keys 0..{}.",
        args.testnet_dir.display(),
        testnet.genesis_time,
        args.network.validators
    );
    Ok(())
}
