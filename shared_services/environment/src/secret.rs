//! A token, a JWT secret or a transport key.

use std::path::Path;

use alloy_primitives::hex;
use anyhow::{Context, Result};
use zeroize::Zeroizing;

use crate::{read_text, write_atomically};

/// 32 bytes that are zeroized when dropped. They are on the heap, so that a move leaves no copy.
#[derive(Default)]
pub struct Secret(Box<Zeroizing<[u8; 32]>>);

impl Secret {
    /// Reads a file with 32 bytes in hex. An error never quotes the file's contents.
    pub fn read(path: &Path) -> Result<Self> {
        let text = Zeroizing::new(read_text(path)?);
        let mut secret = Self::default();
        let digits = text
            .trim()
            .trim_matches(['"', '\''])
            .trim_start_matches("0X");
        hex::decode_to_slice(digits, secret.0.as_mut_slice())
            .ok()
            .with_context(|| format!("{} does not hold 32 bytes in hex", path.display()))?;
        Ok(secret)
    }

    /// Writes a random secret to a file that only its owner can read.
    pub(crate) fn generate(path: &Path) -> Result<()> {
        let mut secret = Self::default();
        rand::fill(secret.0.as_mut_slice());
        write_atomically(path, secret.hex_between("", "\n").as_bytes(), 0o600)
    }

    /// The secret itself. A copy of it is not zeroized.
    pub fn bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// The secret as `0x` and hex digits, between `before` and `after`.
    pub fn hex_between(&self, before: &str, after: &str) -> Zeroizing<String> {
        // A string that grew would leave its old buffer unwiped. This one is allocated once.
        let digits = Zeroizing::new(hex::encode_prefixed(self.bytes()));
        Zeroizing::new([before, &digits, after].concat())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_generated_secret_is_owner_only_and_reads_back() {
        let dir = tempfile::tempdir().unwrap();
        let one = dir.path().join("one");
        let other = dir.path().join("other");
        Secret::generate(&one).unwrap();
        Secret::generate(&other).unwrap();
        let secret = Secret::read(&one).unwrap();
        assert_ne!(secret.bytes(), Secret::read(&other).unwrap().bytes());
        assert_eq!(
            *secret.hex_between("", "\n"),
            fs::read_to_string(&one).unwrap()
        );
        assert_eq!(
            fs::metadata(&one).unwrap().permissions().mode() & 0o777,
            0o600
        );
    }

    #[test]
    fn hex_is_read_as_tools_write_it_and_is_never_quoted() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let digits = "aB".repeat(32);
        let read = |text: String| {
            fs::write(&file, text).unwrap();
            Secret::read(file.path())
                .map(|secret| *secret.bytes())
                .map_err(|error| format!("{error:#}"))
        };
        for text in [
            digits.clone(),
            format!("0x{digits}\r\n"),
            format!("\"0X{digits}\""),
        ] {
            assert_eq!(read(text), Ok([0xab; 32]));
        }
        for text in [
            format!("{digits}00"),
            digits.replacen('B', "z", 1),
            String::new(),
        ] {
            assert_eq!(
                read(text),
                Err(format!(
                    "{} does not hold 32 bytes in hex",
                    file.path().display()
                ))
            );
        }
    }
}
