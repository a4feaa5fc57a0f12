//! Safe wrappers for the `blst` primitives that its own Rust API does not expose.
//!
//! Every output below is a plain array of limbs, for which `default()` is a valid value.
#![allow(unsafe_code)]

use std::ptr;

use blst::*;

macro_rules! group {
    (
        $name:ident: $point:ty, $affine:ty, $len:literal,
        $uncompress:ident, $compress:ident, $in_group:ident, $is_inf:ident, $to_affine:ident,
        $sum:ident, $scratch:ident, $pippenger:ident
    ) => {
        pub(crate) mod $name {
            use super::*;

            pub(crate) type Point = $point;
            pub(crate) type Affine = $affine;

            pub(crate) fn decompress(bytes: &[u8; $len]) -> Option<Affine> {
                let mut out = Affine::default();
                // SAFETY: blst reads one compressed point, the length of `bytes`.
                let status = unsafe { $uncompress(&mut out, bytes.as_ptr()) };
                (status == BLST_ERROR::BLST_SUCCESS).then_some(out)
            }

            pub(crate) fn compress(point: &Affine) -> [u8; $len] {
                let mut out = [0; $len];
                // SAFETY: blst writes one compressed point, the length of `out`.
                unsafe { $compress(out.as_mut_ptr(), point) };
                out
            }

            pub(crate) fn in_subgroup(point: &Affine) -> bool {
                // SAFETY: the argument is a reference.
                unsafe { $in_group(point) }
            }

            pub(crate) fn is_identity(point: &Affine) -> bool {
                // SAFETY: the argument is a reference.
                unsafe { $is_inf(point) }
            }

            pub(crate) fn to_affine(point: &Point) -> Affine {
                let mut out = Affine::default();
                // SAFETY: both arguments are references.
                unsafe { $to_affine(&mut out, point) };
                out
            }

            /// Batched affine addition: one field inversion serves a whole layer of additions.
            pub(crate) fn sum<'a>(points: impl IntoIterator<Item = &'a Affine>) -> Point {
                let points: Vec<*const Affine> = points.into_iter().map(ptr::from_ref).collect();
                let mut out = Point::default();
                // SAFETY: the list holds `len` pointers, each from a reference that outlives the
                // call.
                unsafe { $sum(&mut out, points.as_ptr(), points.len()) };
                out
            }

            /// The sum of `coefficient * point`. No point may be the identity.
            pub(crate) fn combine<'a>(
                terms: impl IntoIterator<Item = (&'a Affine, &'a [u8; 8])>,
            ) -> Point {
                let (points, scalars): (Vec<*const Affine>, Vec<*const u8>) = terms
                    .into_iter()
                    .map(|(point, scalar)| (ptr::from_ref(point), scalar.as_ptr()))
                    .unzip();
                let mut out = Point::default();
                if points.is_empty() {
                    return out;
                }
                // SAFETY: a pure function of its argument.
                let scratch_bytes = unsafe { $scratch(points.len()) };
                let mut scratch = vec![0 as limb_t; scratch_bytes.div_ceil(size_of::<limb_t>())];
                // SAFETY: both lists hold `len` live pointers, each scalar has the 64 bits that
                // are read, and the scratch space has the size that blst asked for.
                unsafe {
                    $pippenger(
                        &mut out,
                        points.as_ptr(),
                        points.len(),
                        scalars.as_ptr(),
                        64,
                        scratch.as_mut_ptr(),
                    )
                };
                out
            }
        }
    };
}

group!(
    g1: blst_p1, blst_p1_affine, 48,
    blst_p1_uncompress, blst_p1_affine_compress, blst_p1_affine_in_g1, blst_p1_affine_is_inf, blst_p1_to_affine,
    blst_p1s_add, blst_p1s_mult_pippenger_scratch_sizeof,
    blst_p1s_mult_pippenger
);
group!(
    g2: blst_p2, blst_p2_affine, 96,
    blst_p2_uncompress, blst_p2_affine_compress, blst_p2_affine_in_g2, blst_p2_affine_is_inf, blst_p2_to_affine,
    blst_p2s_add, blst_p2s_mult_pippenger_scratch_sizeof,
    blst_p2s_mult_pippenger
);

pub(crate) fn g1_add(left: &g1::Point, right: &g1::Point) -> g1::Point {
    let mut out = g1::Point::default();
    // SAFETY: all arguments are references.
    unsafe { blst_p1_add_or_double(&mut out, left, right) };
    out
}

pub(crate) fn g1_negate(mut point: g1::Point) -> g1::Point {
    // SAFETY: the argument is a reference.
    unsafe { blst_p1_cneg(&mut point, true) };
    point
}

pub(crate) fn hash_to_g2(message: &[u8], tag: &[u8]) -> g2::Point {
    let mut out = g2::Point::default();
    // SAFETY: each pointer comes with the length of its slice; the augmentation is empty.
    unsafe {
        blst_hash_to_g2(
            &mut out,
            message.as_ptr(),
            message.len(),
            tag.as_ptr(),
            tag.len(),
            ptr::null(),
            0,
        )
    };
    out
}

/// The affine forms of `start + step` for each step, with one field inversion for all.
pub(crate) fn g1_offsets<'a>(
    start: &g1::Point,
    steps: impl Iterator<Item = &'a g1::Affine>,
) -> Vec<g1::Affine> {
    let add = |step| {
        let mut out = g1::Point::default();
        // SAFETY: all arguments are references.
        unsafe { blst_p1_add_or_double_affine(&mut out, start, ptr::from_ref(step)) };
        out
    };
    let sums: Vec<_> = steps.map(add).collect();
    if sums.is_empty() {
        Vec::new()
    } else {
        p1_affines::from(&sums).as_slice().to_vec()
    }
}

/// The value of the verification equation: the product of each `e(key, hash)`, divided by
/// `e(generator, signature)`. It is one for a valid signature, and the value for a sum of
/// signatures is the product of their values.
#[derive(Clone, Copy)]
pub(crate) struct PairingProduct(blst_fp12);

impl PairingProduct {
    pub(crate) fn is_one(&self) -> bool {
        // SAFETY: the argument is a reference.
        unsafe { blst_fp12_is_one(&self.0) }
    }

    #[allow(
        clippy::arithmetic_side_effects,
        reason = "curve points do not overflow"
    )]
    pub(crate) fn divided_by(self, Self(mut divisor): Self) -> Self {
        // SAFETY: the argument is a reference. The conjugate of a pairing value is its inverse.
        unsafe { blst_fp12_conjugate(&mut divisor) };
        Self(self.0 * divisor)
    }
}

/// Whether `e(generator, signature)` is the product of `e(key, hash)` over `pairs`.
pub(crate) fn pairing_check(pairs: &[(g1::Affine, &g2::Affine)], signature: &g2::Affine) -> bool {
    pairing_product(pairs, signature).is_one()
}

/// Computes the [`PairingProduct`] with one shared Miller loop and one final exponentiation.
pub(crate) fn pairing_product(
    pairs: &[(g1::Affine, &g2::Affine)],
    signature: &g2::Affine,
) -> PairingProduct {
    crate::lab::count_pairing_check();
    // SAFETY: blst returns a pointer to a constant.
    let minus_generator = g1::to_affine(&g1_negate(unsafe { *blst_p1_generator() }));
    // The shared Miller loop does not handle the identity, whose pairings are all one.
    let (keys, hashes): (Vec<*const g1::Affine>, Vec<*const g2::Affine>) = pairs
        .iter()
        .map(|(key, hash)| (key, *hash))
        .chain([(&minus_generator, signature)])
        .filter(|(key, hash)| !g1::is_identity(key) && !g2::is_identity(hash))
        .map(|(key, hash)| (ptr::from_ref(key), ptr::from_ref(hash)))
        .unzip();
    // `blst_fp12::default()` is one, the empty product.
    let mut product = blst_fp12::default();
    if !keys.is_empty() {
        // SAFETY: both lists hold `len` pointers, each from a reference that outlives the call.
        unsafe { blst_miller_loop_n(&mut product, hashes.as_ptr(), keys.as_ptr(), keys.len()) };
    }
    PairingProduct(product.final_exp())
}

/// A number modulo the group order. blst wipes it on drop.
pub(crate) type Scalar = blst_scalar;

pub(crate) fn scalar_from_big_endian(bytes: &[u8; 32]) -> Scalar {
    let mut out = Scalar::default();
    // SAFETY: blst reads 32 bytes.
    unsafe { blst_scalar_from_bendian(&mut out, bytes.as_ptr()) };
    out
}

/// Reduces a little-endian number modulo the group order.
pub(crate) fn scalar_reduce(bytes: &[u8]) -> Scalar {
    let mut out = Scalar::default();
    // SAFETY: the pointer comes with the length of its slice.
    unsafe { blst_scalar_from_le_bytes(&mut out, bytes.as_ptr(), bytes.len()) };
    out
}

pub(crate) fn is_secret_key(scalar: &Scalar) -> bool {
    // SAFETY: the argument is a reference.
    unsafe { blst_sk_check(scalar) }
}

pub(crate) fn scalar_add(left: &Scalar, right: &Scalar) -> Scalar {
    let mut out = Scalar::default();
    // SAFETY: all arguments are references. The result only tells whether the sum is zero.
    unsafe { blst_sk_add_n_check(&mut out, left, right) };
    out
}

pub(crate) fn public_key(secret: &Scalar) -> g1::Point {
    let mut out = g1::Point::default();
    // SAFETY: both arguments are references.
    unsafe { blst_sk_to_pk_in_g1(&mut out, secret) };
    out
}

pub(crate) fn sign(hash: &g2::Point, secret: &Scalar) -> g2::Point {
    let mut out = g2::Point::default();
    // SAFETY: all arguments are references.
    unsafe { blst_sign_pk_in_g1(&mut out, hash, secret) };
    out
}
