// Prints a signed Osaka blob transaction from the funded account of genesis.json: node blob-transfer.js RECIPIENT NONCE
import { createCustomCommon, Mainnet } from "@ethereumjs/common";
import { RLP } from "@ethereumjs/rlp";
import { createBlob4844Tx } from "@ethereumjs/tx";
import { bytesToHex, computeVersionedHash, hexToBytes } from "@ethereumjs/util";

// The commitment to a blob of zeros and all its cell proofs are the point at infinity, so no KZG library is needed.
const blob = new Uint8Array(131072);
const infinity = `0xc0${"00".repeat(47)}`;
const common = createCustomCommon({ chainId: 5757 }, Mainnet, { customCrypto: { kzg: {} } });

const [to, nonce] = process.argv.slice(2);
const fees = { maxFeePerGas: 10n ** 10n, maxPriorityFeePerGas: 10n ** 9n, maxFeePerBlobGas: 10n ** 10n };
const fields = { to, nonce: BigInt(nonce), gasLimit: 21000, blobVersionedHashes: [computeVersionedHash(infinity, 1)], ...fees };
const signed = createBlob4844Tx(fields, { common }).sign(hexToBytes(`0x${"57".repeat(32)}`));
// The wrapper of EIP-7594, whose version is 1.
const wrapped = RLP.encode([signed.raw(), 1, [blob], [infinity], Array(128).fill(infinity)]);
console.log(`0x03${bytesToHex(wrapped).slice(2)}`);
