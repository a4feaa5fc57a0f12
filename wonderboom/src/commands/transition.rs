//! `wonderboom transition`: the state transition, from files to a file.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use environment::{Testnet, write_atomically};
use ssz::{Decode, Encode};
use state_processing::{Signatures, State, state_transition};
use types::{Config, Preset, PresetName, SignedBeaconBlock, with_preset};

/// How a stream in Snappy's framing format begins. The test vectors use raw Snappy.
const FRAME_MAGIC: &[u8] = b"\xff\x06\x00\x00sNaPpY";
/// Snappy's best case is 64 bytes from 3. A header that declares a higher ratio is refused before
/// any memory is allocated for it.
const MAX_SNAPPY_RATIO: usize = 22;

/// Empty slots are processed before a block is verified, so without a limit a corrupt slot number
/// would keep the command running for ever.
const MAX_SLOT_GAP: u64 = 1 << 16;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// mainnet or minimal [default: that of --testnet-dir, or mainnet]
    #[arg(long)]
    preset: Option<PresetName>,
    /// A directory with the network's config.yaml [default: the preset's own configuration]
    #[arg(long, value_name = "DIR")]
    testnet_dir: Option<PathBuf>,
    /// The Fulu or Wonderboom state to start from, as .ssz or .ssz_snappy
    #[arg(long, value_name = "STATE")]
    pre: PathBuf,
    /// Where to write the resulting state. Nothing is written if a block is invalid
    #[arg(long, value_name = "STATE")]
    out: PathBuf,
    /// Signed blocks, in order, as .ssz or .ssz_snappy
    #[arg(value_name = "BLOCK")]
    blocks: Vec<PathBuf>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let config = match &args.testnet_dir {
        Some(dir) => Testnet::read_config(dir)?,
        None => Config::of_preset(args.preset.unwrap_or(PresetName::Mainnet)),
    };
    if let Some(preset) = args.preset.filter(|preset| *preset != config.preset_base) {
        crate::args::usage_error(format!(
            "--preset is {preset}, but the config.yaml in --testnet-dir says {}",
            config.preset_base
        ));
    }
    with_preset!(config.preset_base, P => apply::<P>(args, config))
}

fn apply<P: Preset>(args: &Args, config: Config) -> Result<()> {
    let pre = read::<P, _>(&args.pre, "state")?;
    let mut state = State::<P>::new(pre, Arc::new(config))
        .with_context(|| format!("cannot use {}", args.pre.display()))?;
    for path in &args.blocks {
        let block: SignedBeaconBlock<P> = read::<P, _>(path, "signed block")?;
        let from = state.slot;
        let to = block.message.slot;
        ensure!(
            to <= from.saturating_add(MAX_SLOT_GAP),
            "{} is for slot {to}, more than {MAX_SLOT_GAP} slots after the state's slot {from}",
            path.display()
        );
        state_transition(&mut state, &block, Signatures::collect()).map_err(|error| {
            anyhow!(
                "{}, the block at slot {}, breaks the rule {}: {error}",
                path.display(),
                block.message.slot,
                error.rule()
            )
        })?;
    }
    let root = state.root()?;
    let bytes = state.as_ssz_bytes();
    let bytes = if is_compressed(&args.out) {
        snap::raw::Encoder::new().compress_vec(&bytes)?
    } else {
        bytes
    };
    write_atomically(&args.out, &bytes, 0o644)?;
    say!(
        "Wrote the {} state at slot {} to {}. Its root is {root}.",
        state.fork_name(),
        state.slot,
        args.out.display()
    );
    Ok(())
}

fn is_compressed(path: &Path) -> bool {
    path.extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("ssz_snappy"))
}

fn read<P: Preset, T: Decode>(path: &Path, what: &str) -> Result<T> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let bytes = if is_compressed(path) {
        decompress(&bytes).with_context(|| format!("{} is not valid Snappy", path.display()))?
    } else {
        bytes
    };
    T::from_ssz_bytes(&bytes).map_err(|error| {
        anyhow!(
            "{} is not a {what} of the {} preset: {error:?}",
            path.display(),
            P::NAME
        )
    })
}

fn decompress(bytes: &[u8]) -> Result<Vec<u8>> {
    if bytes.starts_with(FRAME_MAGIC) {
        let mut plain = Vec::new();
        snap::read::FrameDecoder::new(bytes).read_to_end(&mut plain)?;
        return Ok(plain);
    }
    ensure!(
        snap::raw::decompress_len(bytes)? <= bytes.len() * MAX_SNAPPY_RATIO,
        "it is shorter than its header says"
    );
    Ok(snap::raw::Decoder::new().decompress_vec(bytes)?)
}
