//! The vectors that are not run, and why.

const BLOBS: &str = "blobs and PeerDAS are not supported";
const LIGHT_CLIENTS: &str = "light clients are not supported";

/// Why a case is out of scope, or `None` if it must be run.
pub(crate) fn reason_to_skip(
    preset: &str,
    fork: &str,
    runner: &str,
    handler: &str,
    case: &str,
) -> Option<&'static str> {
    Some(match (runner, handler) {
        ("shuffling" | "bls", _) => return None,
        ("kzg" | "merkle_proof", _) => BLOBS,
        ("ssz_generic", _) => "generic SSZ is tested by the ethereum_ssz crate",
        _ if preset != "general" && !matches!(fork, "fulu" | "wonderboom") => {
            "only Fulu and Wonderboom are supported"
        }
        ("light_client", _) => LIGHT_CLIENTS,
        ("ssz_static", name) if name.starts_with("LightClient") => LIGHT_CLIENTS,
        ("ssz_static", name) if name.contains("DataColumn") || name == "MatrixEntry" => BLOBS,
        ("ssz_static", "PowBlock" | "Eth1Block") => {
            "proof-of-work blocks play no part after the merge"
        }
        ("fork" | "transition", _) if fork == "fulu" => {
            "the upgrade to Fulu starts from Electra, which is not supported"
        }
        ("fork_choice", _) if case.starts_with("on_block_peerdas") => BLOBS,
        ("fast_confirmation", _) => "the fast confirmation rule is not supported",
        ("networking", name) if name.contains("sidecar") || name.contains("custody") => BLOBS,
        ("sync", _) => "optimistic sync is tested in the beacon node, not by vectors",
        _ => return None,
    })
}
