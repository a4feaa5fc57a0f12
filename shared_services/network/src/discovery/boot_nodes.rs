//! The peers that a process starts from.

use std::net::SocketAddr;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Result, anyhow};
use discv5::Enr;
use environment::read_text;

use crate::transport::parse_address;

/// The file names that ethpandaops' genesis generator and Lighthouse use in a testnet directory.
const LIST_FILES: [&str; 3] = [
    "bootstrap_nodes.txt",
    "bootstrap_nodes.yaml",
    "boot_enr.yaml",
];

/// A node through which to join the network. It is parsed from an ENR, `IP:PORT` or a multiaddress.
#[derive(Debug, Clone, PartialEq)]
pub enum BootNode {
    /// A peer to stay connected to. If it has discovery on the same port, that is used too.
    Address(SocketAddr),
    /// A node to begin discovery at. It need not be a peer.
    Record(Box<Enr>),
}

impl FromStr for BootNode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            text if text.starts_with("enr:") => {
                Ok(Self::Record(Box::new(text.parse().map_err(|error| {
                    format!("the ENR is invalid: {error}")
                })?)))
            }
            text => parse_address(text)
                .map(Self::Address)
                .map_err(|_| "a boot node is an ENR, IP:PORT or /ip4/IP/tcp/PORT".into()),
        }
    }
}

impl BootNode {
    /// Reads the boot nodes that a testnet directory lists, one to a line or as a YAML list.
    pub fn listed_in(dir: &Path) -> Result<Vec<Self>> {
        let mut nodes = Vec::new();
        for path in LIST_FILES
            .map(|name| dir.join(name))
            .into_iter()
            .filter(|path| path.exists())
        {
            for (number, line) in
                (1..).zip(read_text(&path)?.replace("\r\n", "\n").split(['\r', '\n']))
            {
                for entry in entries(line) {
                    let node = entry.parse().map_err(|reason| {
                        anyhow!("in line {number} of {}: {reason}", path.display())
                    })?;
                    if !nodes.contains(&node) {
                        nodes.push(node);
                    }
                }
            }
        }
        Ok(nodes)
    }
}

/// The boot nodes on one line, without comments and YAML's punctuation.
fn entries(line: &str) -> impl Iterator<Item = &str> {
    let words = line
        .split('#')
        .next()
        .unwrap_or_default()
        .split(|c: char| c.is_whitespace() || ",\"'".contains(c));
    // An IPv6 address has brackets of its own.
    let bare = words.map(|word| {
        if word.parse::<SocketAddr>().is_ok() {
            word
        } else {
            word.trim_matches(['[', ']'])
        }
    });
    bare.filter(|word| !word.trim_matches('-').is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_reads_the_same_as_text_and_as_yaml() {
        let record = Enr::builder()
            .ip4([127, 0, 0, 1].into())
            .udp4(9)
            .build(&enr::CombinedKey::generate_secp256k1())
            .unwrap();
        let expected = [
            BootNode::Record(Box::new(record.clone())),
            BootNode::Address("[::1]:9000".parse().unwrap()),
        ];
        let dir = tempfile::tempdir().unwrap();
        let read = |text: String| {
            std::fs::write(dir.path().join("bootstrap_nodes.yaml"), text).unwrap();
            BootNode::listed_in(dir.path())
        };
        for text in [
            format!("{record}\n[::1]:9000"),
            format!(
                "\u{feff}---\r\n# ours\r\n- \"{record}\" # first\r\n- /ip6/::1/tcp/9000\r\n\r\n"
            ),
            format!("[{record}, '[::1]:9000', {record}]\n"),
        ] {
            assert_eq!(read(text).unwrap(), expected);
        }
        assert_eq!(read("[]\n".into()).unwrap(), []);
        let error = read(format!("{record}\nenr:-abc")).unwrap_err().to_string();
        assert!(
            error.starts_with("in line 2 of")
                && error.contains("bootstrap_nodes.yaml: the ENR is invalid"),
            "{error}"
        );
    }
}
