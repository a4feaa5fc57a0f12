//! One EIP-2335 keystore: parsing its JSON, and decrypting its key.

use aes::cipher::{KeyIvInit, StreamCipher};
use alloy_primitives::hex;
use bls::{PublicKeyBytes, SecretKey};
use serde::{Deserialize, Deserializer, de};
use serde_json::json;
use serde_utils::{quoted_u32, quoted_u64};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

/// The limits on key derivation keep a file from exhausting memory or time. Each is at least four
/// times what EIP-2335 suggests.
const MAX_SCRYPT_BYTES: u128 = 1 << 30;
const MAX_SCRYPT_PASSES: u32 = 16;
const MAX_PBKDF2_ROUNDS: u32 = 1 << 24;

/// Why a keystore cannot be parsed or decrypted.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("it is not an EIP-2335 keystore: {0}")]
    Malformed(String),
    #[error("it has {0}, which is not supported")]
    Unsupported(String),
    #[error("the password is wrong")]
    WrongPassword,
    #[error("it does not hold the secret of the public key that it names")]
    WrongKey,
}

/// An encrypted validator key.
#[derive(Deserialize)]
pub struct Keystore {
    crypto: Crypto,
    #[serde(default, deserialize_with = "bytes")]
    pubkey: Vec<u8>,
    path: Option<String>,
    #[serde(with = "quoted_u64")]
    version: u64,
}

#[derive(Deserialize)]
struct Crypto {
    kdf: Kdf,
    checksum: Module<de::IgnoredAny>,
    cipher: Module<Iv>,
}

#[derive(Deserialize)]
struct Module<T> {
    function: String,
    params: T,
    #[serde(deserialize_with = "bytes")]
    message: Vec<u8>,
}

#[derive(Deserialize)]
struct Iv {
    #[serde(deserialize_with = "bytes")]
    iv: Vec<u8>,
}

/// The key derivation function. `dklen` is ignored: only the first 32 bytes of the derived key are
/// used, and it does not change those.
#[derive(Deserialize)]
#[serde(tag = "function", content = "params", rename_all = "lowercase")]
enum Kdf {
    Scrypt {
        #[serde(with = "quoted_u64")]
        n: u64,
        #[serde(with = "quoted_u32")]
        r: u32,
        #[serde(with = "quoted_u32")]
        p: u32,
        #[serde(deserialize_with = "bytes")]
        salt: Vec<u8>,
    },
    Pbkdf2 {
        #[serde(with = "quoted_u32")]
        c: u32,
        prf: String,
        #[serde(deserialize_with = "bytes")]
        salt: Vec<u8>,
    },
}

fn bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    hex::decode(String::deserialize(deserializer)?.trim().to_lowercase()).map_err(de::Error::custom)
}

fn ensure_supported(is_supported: bool, what: impl FnOnce() -> String) -> Result<(), Error> {
    if is_supported {
        Ok(())
    } else {
        Err(Error::Unsupported(what()))
    }
}

impl Kdf {
    /// Derives the key for the cipher, and the key for the checksum.
    fn derive(&self, password: &str) -> Result<Zeroizing<[[u8; 16]; 2]>, Error> {
        // Removing control characters, as EIP-2335 requires, also removes the line ending of a
        // password file.
        let normalized = || password.nfkd().filter(|c| !c.is_control());
        // Allocate once: a string that grew would leave its old buffer without zeroizing it.
        let mut password = Zeroizing::new(String::with_capacity(
            normalized().map(char::len_utf8).sum(),
        ));
        password.extend(normalized());
        let mut keys = Zeroizing::new([[0; 16]; 2]);
        match self {
            Self::Scrypt { n, r, p, salt } => {
                let refusal = || format!("scrypt with n = {n}, r = {r} and p = {p}");
                ensure_supported(
                    n.is_power_of_two()
                        && u128::from(*n) * u128::from(*r) <= MAX_SCRYPT_BYTES / 128
                        && *p <= MAX_SCRYPT_PASSES
                        && *r <= 1024,
                    refusal,
                )?;
                let params = scrypt::Params::new(n.ilog2() as u8, *r, *p)
                    .map_err(|_| Error::Unsupported(refusal()))?;
                ensure_supported(
                    scrypt::scrypt(password.as_bytes(), salt, &params, keys.as_flattened_mut())
                        .is_ok(),
                    refusal,
                )?;
            }
            Self::Pbkdf2 { c, prf, salt } => {
                ensure_supported(
                    prf == "hmac-sha256" && (1..=MAX_PBKDF2_ROUNDS).contains(c),
                    || format!("PBKDF2 with {c} rounds of {prf}"),
                )?;
                pbkdf2::pbkdf2_hmac::<Sha256>(
                    password.as_bytes(),
                    salt,
                    *c,
                    keys.as_flattened_mut(),
                );
            }
        }
        Ok(keys)
    }
}

fn apply_cipher(key: &[u8; 16], iv: &[u8], text: &mut [u8]) -> Result<(), Error> {
    let cipher = ctr::Ctr128BE::<aes::Aes128>::new_from_slices(key, iv);
    cipher
        .map(|mut cipher| cipher.apply_keystream(text))
        .map_err(|_| Error::Malformed("its IV is not 16 bytes".into()))
}

fn checksum(key: &[u8; 16], ciphertext: &[u8]) -> [u8; 32] {
    Sha256::new()
        .chain_update(key)
        .chain_update(ciphertext)
        .finalize()
        .into()
}

impl Keystore {
    /// Parses a version 4 keystore. A byte-order mark is allowed.
    pub fn from_json(text: &str) -> Result<Self, Error> {
        let keystore: Self = serde_json::from_str(text.trim_start_matches('\u{feff}'))
            .map_err(|error| Error::Malformed(error.to_string()))?;
        let Crypto {
            checksum, cipher, ..
        } = &keystore.crypto;
        ensure_supported(keystore.version == 4, || {
            format!("version {}", keystore.version)
        })?;
        ensure_supported(checksum.function == "sha256", || {
            format!("the checksum {}", checksum.function)
        })?;
        ensure_supported(cipher.function == "aes-128-ctr", || {
            format!("the cipher {}", cipher.function)
        })?;
        Ok(keystore)
    }

    /// The JSON of a keystore with a trivial key derivation, which protects nothing. It is for keys
    /// that are public anyway.
    pub fn insecure_json(key: &SecretKey, password: &str) -> Result<String, Error> {
        let salt: [u8; 32] = rand::random();
        let iv: [u8; 16] = rand::random();
        let rounds = 2;
        let [cipher_key, checksum_key] = *Kdf::Pbkdf2 {
            c: rounds,
            prf: "hmac-sha256".into(),
            salt: salt.into(),
        }
        .derive(password)?;
        let mut text = key.to_bytes();
        apply_cipher(&cipher_key, &iv, &mut text)?;
        let keystore = json!({
            "crypto": {
                "kdf": {"function": "pbkdf2", "params": {"dklen": 32, "c": rounds, "prf": "hmac-sha256", "salt": hex::encode(salt)}, "message": ""},
                "checksum": {"function": "sha256", "params": {}, "message": hex::encode(checksum(&checksum_key, &text))},
                "cipher": {"function": "aes-128-ctr", "params": {"iv": hex::encode(iv)}, "message": hex::encode(text)},
            },
            "pubkey": hex::encode(key.public_key().to_bytes()),
            "path": "",
            "uuid": uuid::Builder::from_random_bytes(rand::random()).into_uuid().to_string(),
            "version": 4,
        });
        Ok(keystore.to_string())
    }

    /// The public key that the file names, if any. [`Self::decrypt`] verifies it.
    pub fn pubkey(&self) -> Option<PublicKeyBytes> {
        self.pubkey.as_slice().try_into().ok()
    }

    /// The key's EIP-2334 path, or an empty string.
    pub fn derivation_path(&self) -> &str {
        self.path.as_deref().unwrap_or_default()
    }

    /// Decrypts the secret key. Key derivation can take seconds.
    pub fn decrypt(&self, password: &str) -> Result<SecretKey, Error> {
        let Crypto {
            kdf,
            checksum: expected,
            cipher,
        } = &self.crypto;
        let [cipher_key, checksum_key] = &*kdf.derive(password)?;
        if !bool::from(checksum(checksum_key, &cipher.message).ct_eq(&expected.message)) {
            return Err(Error::WrongPassword);
        }
        let mut secret = Zeroizing::new(
            <[u8; 32]>::try_from(cipher.message.as_slice()).map_err(|_| Error::WrongKey)?,
        );
        apply_cipher(cipher_key, &cipher.params.iv, &mut *secret)?;
        let key = SecretKey::from_bytes(&secret).map_err(|_| Error::WrongKey)?;
        if self.pubkey.is_empty() || self.pubkey() == Some(key.public_key().to_bytes()) {
            Ok(key)
        } else {
            Err(Error::WrongKey)
        }
    }
}
