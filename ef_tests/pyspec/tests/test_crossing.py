"""The hand-over from Fulu's fork choice, which has no vectors."""

from wonderboom_spec.chain import healthy_chain

FORK_SLOT = 16


def test_the_first_proposer_cannot_reorg_attested_blocks() -> None:
    base = healthy_chain(FORK_SLOT - 5, fork_epoch=2).extend(1)
    spec = base.spec
    fulu = base.spec.fulu
    honest = base.branch().extend(3)
    attacker = base.branch().skip(3)
    attacker.propose()
    anchor_block = base.blocks[-1].message
    anchor = spec.SlotCheckpoint(slot=anchor_block.slot, root=spec.hash_tree_root(anchor_block))

    old = fulu.get_forkchoice_store(base.post, anchor_block)
    state = base.post
    for block in honest.blocks:
        root = spec.hash_tree_root(block.message)
        state = spec.apply_block(state, block)
        old.blocks[root] = block.message
        old.block_states[root] = state
    for index in range(8):
        old.latest_messages[spec.ValidatorIndex(index)] = fulu.LatestMessage(epoch=1, root=root)

    store = spec.upgrade_store(old, anchor)
    spec.on_block(store, attacker.blocks[0])
    assert spec.get_heaviest(store) == root
    assert store.boosted.root == spec.Root()
