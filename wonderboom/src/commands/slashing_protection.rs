//! `wonderboom slashing-protection`: moving signing history between clients.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use environment::{Environment, read_text, write_atomically};
use slashing_protection::Interchange;
use validator_client::open_slashing_protection;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Add an EIP-3076 file's history to a validator client's, which is made if there is none
    Import(Args),
    /// Write a validator client's history as an EIP-3076 file
    Export(Args),
}

#[derive(clap::Args)]
pub(crate) struct Args {
    file: PathBuf,
    /// The network's directory, with config.yaml and genesis.ssz
    #[arg(long, value_name = "DIR")]
    testnet_dir: PathBuf,
    /// The validator client's datadir. The client must not be running
    #[arg(long, value_name = "DIR")]
    datadir: PathBuf,
}

pub(crate) fn run(command: &Command) -> Result<()> {
    match command {
        Command::Import(args) => import(args),
        Command::Export(args) => export(args),
    }
}

fn open_datadir(args: &Args) -> Result<Environment> {
    Environment::open(
        "validator_client",
        &args.testnet_dir,
        &args.datadir,
        slog::Level::Info,
        false,
    )
}

fn import(args: &Args) -> Result<()> {
    let file = args.file.display();
    let interchange = Interchange::from_json(&read_text(&args.file)?)
        .with_context(|| format!("cannot import {file}"))?;
    let env = open_datadir(args)?;
    let count = interchange.keys().len();
    // This is checked before the database is created. A failed import must not leave an empty one
    // behind, which would let the keys sign anything.
    let theirs = interchange.genesis_validators_root();
    let ours = env.testnet.genesis_validators_root;
    ensure!(
        theirs == ours,
        "cannot import {file}: its genesis validators root is {theirs}, but this network's is {ours}"
    );
    open_slashing_protection(&env, true)?
        .import(interchange)
        .with_context(|| format!("cannot import {file}"))?;
    say!("Imported the history of {count} keys.");
    Ok(())
}

fn export(args: &Args) -> Result<()> {
    let interchange = open_slashing_protection(&open_datadir(args)?, false)?.export(|_| true)?;
    let json = serde_json::to_string_pretty(&interchange)? + "\n";
    write_atomically(&args.file, json.as_bytes(), 0o600)?;
    say!(
        "Wrote the history of {} keys to {}.",
        interchange.keys().len(),
        args.file.display()
    );
    Ok(())
}
