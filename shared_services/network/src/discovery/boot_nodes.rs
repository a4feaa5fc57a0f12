//! The peers that a process starts from.

use std::net::SocketAddr;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Result, anyhow};
use discv5::Enr;
use environment::read_text;
use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;

use crate::transport::{is_quic, parse_address};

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
    /// [`BootEntry::listed_in`] also reads DNS names.
    pub fn listed_in(dir: &Path) -> Result<Vec<Self>> {
        read_lists(dir)
    }
}

/// A boot node in any form: those of [`BootNode`], `HOST:PORT`, or a multiaddress with a DNS name
/// or a QUIC port.
#[derive(Debug, Clone, PartialEq)]
pub struct BootEntry(Entry);

#[derive(Debug, Clone, PartialEq)]
enum Entry {
    Peer(BootPeer),
    Record(Box<Enr>),
}

/// Where to dial a boot node.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct BootPeer {
    /// An IP address or a DNS name.
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) is_quic: bool,
}

impl BootPeer {
    fn from_multiaddr(address: &Multiaddr) -> Option<Self> {
        let mut parts = address.iter();
        let host = match parts.next()? {
            Protocol::Ip4(ip) => ip.to_string(),
            Protocol::Ip6(ip) => ip.to_string(),
            Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name) => {
                is_dns_name(&name).then(|| name.into_owned())?
            }
            _ => return None,
        };
        let is_quic = is_quic(address);
        let port = match parts.next()? {
            Protocol::Tcp(port) if !is_quic => port,
            Protocol::Udp(port) if is_quic => port,
            _ => return None,
        };
        Some(Self {
            host,
            port,
            is_quic,
        })
    }

    fn from_name(text: &str) -> Option<Self> {
        let (host, port) = text.split_once(':').filter(|(host, _)| is_dns_name(host))?;
        Some(Self {
            host: host.into(),
            port: port.parse().ok()?,
            is_quic: false,
        })
    }
}

/// A name that ends in a number is taken for a mistyped IP address.
fn is_dns_name(text: &str) -> bool {
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_label = |label: &str| {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
        !label.is_empty() && label.chars().all(is_allowed)
    };
    let last = name.rsplit('.').next().unwrap_or_default();
    name.split('.').all(is_label) && !last.chars().all(|c| c.is_ascii_digit())
}

impl From<BootNode> for BootEntry {
    fn from(node: BootNode) -> Self {
        Self(match node {
            BootNode::Address(address) => Entry::Peer(BootPeer {
                host: address.ip().to_string(),
                port: address.port(),
                is_quic: false,
            }),
            BootNode::Record(enr) => Entry::Record(enr),
        })
    }
}

impl FromStr for BootEntry {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        match text.parse::<BootNode>() {
            Ok(node) => Ok(node.into()),
            Err(error) if text.starts_with("enr:") => Err(error),
            Err(_) => BootPeer::from_name(text)
                .or_else(|| BootPeer::from_multiaddr(&text.parse().ok()?))
                .map(|peer| Self(Entry::Peer(peer)))
                .ok_or_else(|| {
                    "a boot node is an ENR, IP:PORT, HOST:PORT or a TCP or QUIC multiaddress".into()
                }),
        }
    }
}

impl BootEntry {
    /// Reads the boot nodes that a testnet directory lists, one to a line or as a YAML list.
    pub fn listed_in(dir: &Path) -> Result<Vec<Self>> {
        read_lists(dir)
    }

    pub(crate) fn peer(&self) -> Option<&BootPeer> {
        match &self.0 {
            Entry::Peer(peer) => Some(peer),
            Entry::Record(_) => None,
        }
    }

    pub(super) fn record(&self) -> Option<&Enr> {
        match &self.0 {
            Entry::Peer(_) => None,
            Entry::Record(enr) => Some(enr),
        }
    }
}

fn read_lists<T: FromStr<Err = String> + PartialEq>(dir: &Path) -> Result<Vec<T>> {
    let mut nodes = Vec::new();
    for path in LIST_FILES
        .map(|name| dir.join(name))
        .into_iter()
        .filter(|path| path.exists())
    {
        for (number, line) in (1..).zip(read_text(&path)?.replace("\r\n", "\n").split(['\r', '\n']))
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
    fn a_boot_node_may_have_a_name_or_a_quic_port() {
        let parse = |text: &str| {
            let entry: BootEntry = text.parse().ok()?;
            let peer = entry.peer()?;
            Some(format!("{} {} {}", peer.host, peer.port, peer.is_quic))
        };
        for (text, expected) in [
            ("node-1:9000", "node-1 9000 false"),
            ("a.example.:1", "a.example. 1 false"),
            ("[::1]:9000", "::1 9000 false"),
            ("/dns4/a.example/tcp/2", "a.example 2 false"),
            ("/dns/a.example/udp/3/quic-v1", "a.example 3 true"),
            ("/ip4/127.0.0.1/udp/4/quic-v1", "127.0.0.1 4 true"),
        ] {
            assert_eq!(parse(text).unwrap(), expected);
        }
        for text in [
            "node",
            ":9000",
            "node:65536",
            "127.0.1:9000",
            "http://node:9000",
            "/ip4/127.0.0.1/udp/9000",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }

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
