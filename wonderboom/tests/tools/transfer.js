// Prints a signed transfer of 1 ETH from the funded account of genesis.json: node transfer.js RECIPIENT [NONCE DATA]
import { createCustomCommon, Mainnet } from "@ethereumjs/common";
import { createFeeMarket1559Tx } from "@ethereumjs/tx";
import { bytesToHex, hexToBytes } from "@ethereumjs/util";

const [to, nonce = "0", data = "0x"] = process.argv.slice(2);
const fields = { to, data, value: 10n ** 18n, nonce: BigInt(nonce), gasLimit: 500_000, maxFeePerGas: 10n ** 10n, maxPriorityFeePerGas: 10n ** 9n };
const transfer = createFeeMarket1559Tx(fields, { common: createCustomCommon({ chainId: 5757 }, Mainnet) });
console.log(bytesToHex(transfer.sign(hexToBytes(`0x${"57".repeat(32)}`)).serialize()));
