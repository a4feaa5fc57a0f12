"""Gateway records, signed reports and the names on the wire, which have no vectors."""

import re

from Crypto.Signature import eddsa

from wonderboom_spec.case import broken_rule
from wonderboom_spec.chain import Chain
from wonderboom_spec.keys import privkey, sign
from wonderboom_spec.loader import Ssz

GATEWAY = eddsa.import_private_key(bytes(32))


def gateway_sign(message: bytes) -> bytes:
    return eddsa.new(GATEWAY, "rfc8032").sign(bytes(message))


def signed_record(chain: Chain, sequence: int, validators: set[int]) -> Ssz:
    spec = chain.spec
    record = spec.GatewayRecord(
        sequence=sequence,
        key=GATEWAY.public_key().export_key(format="raw"),
        validators=spec.encode_bitmap(validators),
    )
    root = spec.compute_record_root(chain.state, record)
    return spec.SignedGatewayRecord(
        message=record, signature=sign(validators, root), gateway_signature=gateway_sign(root)
    )


def test_record_needs_validators_and_both_signatures(chain: Chain) -> None:
    def rule(record: Ssz) -> str | None:
        return broken_rule(lambda: chain.spec.verify_gateway_record(chain.state, record))

    assert rule(signed_record(chain, 1, {1, 2})) is None
    assert rule(signed_record(chain, 1, set())) == "NoSigners"
    for field in ("signature", "gateway_signature"):
        record = signed_record(chain, 1, {1, 2})
        setattr(record, field, getattr(signed_record(chain, 2, {1, 2}), field))
        assert rule(record) == "InvalidSignature"


def test_highest_sequence_wins_for_each_validator(chain: Chain) -> None:
    spec = chain.spec
    state = chain.state
    dead, old, new = (signed_record(chain, n, s).message for n, s in enumerate([{1}, {1, 2}, {2}]))
    directory = spec.get_directory(state, [new, old, dead])
    assert directory == {1: old, 2: new}
    digest = spec.compute_records_digest(state, spec.get_directory(state, [old, new]))
    assert spec.compute_records_digest(state, directory) == digest


def test_report_is_relayed_once_with_its_gateways_signature(chain: Chain) -> None:
    spec = chain.spec
    state = chain.state
    tree = spec.get_tree(state, 1)
    directory = spec.get_directory(state, [signed_record(chain, 1, set(range(64))).message])
    report = spec.Report(slot=1, seats=0b10)
    message = spec.compute_report_message(state.genesis_validators_root, report)
    signed = spec.SignedReport(report=report, signature=gateway_sign(message))
    assert spec.is_relayable_report(state, tree, directory, set(), signed)
    assert not spec.is_relayable_report(state, tree, directory, {(report.committee, 1)}, signed)
    assert not spec.is_relayable_report(state, tree, {}, set(), signed)
    signed.report.seats = 0b11
    assert not spec.is_relayable_report(state, tree, directory, set(), signed)


def test_secret_report_is_relayed_only_with_its_proof(secret_chain: Chain) -> None:
    spec = secret_chain.spec
    state = secret_chain.state
    tree = spec.get_tree(state, 1)
    keys = {index: privkey(index) for index in range(64)}
    directory = spec.get_directory(state, [signed_record(secret_chain, 1, set(keys)).message])
    seat, proof = max(spec.get_selecting_proofs(state, tree, spec.CommitteeId(), keys).items())
    for proofs, is_relayed in (([proof], True), ([], False), ([sign([0], bytes(32))], False)):
        report = spec.Report(slot=1, seats=1 << seat, proofs=proofs)
        message = spec.compute_report_message(state.genesis_validators_root, report)
        signed = spec.SignedReport(report=report, signature=gateway_sign(message))
        assert spec.is_relayable_report(state, tree, directory, set(), signed) == is_relayed


def test_names_on_the_wire(chain: Chain) -> None:
    spec = chain.spec
    state = chain.state
    topic = spec.compute_topic(state.genesis_validators_root, "vote_report")
    assert re.fullmatch("/eth2/[0-9a-f]{8}/vote_report/ssz_snappy", topic)
    assert re.fullmatch("/wonderboom/[0-9a-f]{8}/tree/1", spec.compute_protocol_id(state, "tree"))


def test_sync_bundles_are_relayed_once_for_each_seat(chain: Chain) -> None:
    spec = chain.spec
    state = chain.state
    pubkeys = [validator.pubkey for validator in state.validators]
    members = [pubkeys.index(pubkey) for pubkey in state.current_sync_committee.pubkeys]
    bundle = spec.SyncBundle(slot=state.slot - 1, beacon_block_root=b"\x01" * 32)
    domain = spec.get_domain(state, spec.DOMAIN_SYNC_COMMITTEE)
    root = spec.compute_signing_root(bundle.beacon_block_root, domain)
    bundle.aggregate.sync_committee_signature = sign({members[3]}, root)
    bundle.aggregate.sync_committee_bits[3] = True
    assert spec.is_relayable_sync_bundle(state, {2}, bundle)
    assert not spec.is_relayable_sync_bundle(state, {3}, bundle)
    bundle.aggregate.sync_committee_bits[4] = True
    assert not spec.is_relayable_sync_bundle(state, set(), bundle)
