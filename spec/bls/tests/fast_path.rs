//! The shortcuts agree with blst's ordinary API.
#![cfg(test)]

use blst::min_pk;
use wonderboom_bls::{
    Error, INFINITY_SIGNATURE, KeySum, KeyTable, Message, SecretKey, Signature, SignatureSet,
    verify_each,
};

const DST: &[u8] = b"BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_";

fn secret_bytes(index: usize) -> [u8; 32] {
    let mut bytes = ethereum_hashing::hash_fixed(&index.to_le_bytes());
    bytes[0] = 1;
    bytes
}

fn secret(index: usize) -> SecretKey {
    SecretKey::from_bytes(&secret_bytes(index)).unwrap()
}

fn plain(index: usize) -> min_pk::SecretKey {
    min_pk::SecretKey::from_bytes(&secret_bytes(index)).unwrap()
}

fn honest(index: usize, message: &Message) -> SignatureSet<'_> {
    SignatureSet {
        key: (&secret(index).public_key()).into(),
        message,
        signature: secret(index).sign(message),
    }
}

#[test]
fn the_first_interop_key_is_the_published_one() {
    assert_eq!(
        SecretKey::interop(0).public_key().to_bytes().to_string(),
        "0xa99a76ed7796f7be22d5b7e85deeb7c5677e88e511e0b337618f8c4eb61349b4bf2d153f649f7b53359fe8b94a38e44c"
    );
}

#[test]
fn a_summed_key_signs_the_bytes_of_the_aggregate() {
    let signatures: Vec<_> = (0..40).map(|i| plain(i).sign(b"vote", DST, &[])).collect();
    let expected =
        min_pk::AggregateSignature::aggregate(&signatures.iter().collect::<Vec<_>>(), true)
            .unwrap();
    let keys: Vec<_> = (0..40).map(secret).collect();
    let bundle = SecretKey::sum(&keys).unwrap().sign(&Message::new(b"vote"));
    assert_eq!(bundle.to_bytes().0, expected.to_signature().to_bytes());
}

#[test]
fn subtracting_absentees_gives_the_sum_of_the_signers() {
    // Keys repeat, so the batched addition meets doublings. The count spans pages and tasks.
    let distinct: Vec<_> = (0..100).map(|i| plain(i).sk_to_pk()).collect();
    let keys: Vec<_> = (0..9000).map(|i| &distinct[i / 2 % 100]).collect();
    let mut table = KeyTable::default();
    table
        .extend(
            &keys
                .iter()
                .map(|key| key.to_bytes().into())
                .collect::<Vec<_>>(),
        )
        .unwrap();

    let signers: Vec<_> = (0..9000).filter(|i| i % 7 != 0).map(|i| keys[i]).collect();
    let expected = min_pk::AggregatePublicKey::aggregate(&signers, false)
        .unwrap()
        .to_public_key();
    let actual = table.sum(0..9000).unwrap() - table.sum((0..9000).step_by(7)).unwrap();
    assert_eq!(actual.to_bytes().0, expected.to_bytes());
    assert_eq!(table.sum([9000]), Err(Error::UnknownKey(9000)));
}

#[test]
fn swapped_signatures_do_not_cancel_in_a_batch() {
    let message = Message::new(b"vote");
    let mut sets: Vec<_> = (0..70).map(|i| honest(i, &message)).collect();
    assert!(!verify_each(&sets).contains(&false));
    let third = sets[3].signature;
    sets[3].signature = sets[4].signature;
    sets[4].signature = third;
    assert_eq!(
        verify_each(&sets),
        (0..70).map(|i| i != 3 && i != 4).collect::<Vec<_>>()
    );
}

#[test]
fn a_batch_may_mix_messages_and_repeat_sets() {
    let messages = [Message::new(b"a"), Message::new(b"b")];
    let mut sets: Vec<_> = (0..12).map(|i| honest(i / 4, &messages[i % 2])).collect();
    assert!(!verify_each(&sets).contains(&false));
    sets[5].message = &messages[0];
    assert_eq!(
        verify_each(&sets),
        (0..12).map(|i| i != 5).collect::<Vec<_>>()
    );
}

#[test]
fn the_identity_verifies_nothing() {
    let message = Message::new(b"vote");
    let signature = Signature::from_bytes(&INFINITY_SIGNATURE).unwrap();
    let empty = SignatureSet {
        key: KeySum::default(),
        message: &message,
        signature,
    };
    let unsigned = SignatureSet {
        signature,
        ..honest(1, &message)
    };
    assert!(!signature.verify(&KeySum::default(), &message));
    assert_eq!(
        verify_each(&[empty, honest(0, &message), unsigned]),
        [false, true, false]
    );
}
