//! Runs every target on its seeds and a few mutations, so that the targets keep working between the
//! long fuzzing runs.
#![cfg(test)]

macro_rules! tests {
    ($($test:ident: $target:ident, $count:literal;)*) => {$(
        #[test]
        fn $test() {
            for parser in wonderboom_fuzz::$target::PARSERS {
                print!("{}: ", parser.name);
                mutator::fuzz($count, &(parser.seeds)(), parser.check);
            }
        }
    )*};
}

tests! {
    fuzz_bitmaps: bitmaps, 10_000;
    fuzz_containers: containers, 1000;
    fuzz_files: files, 1000;
    fuzz_interchange: interchange, 1000;
    fuzz_settings: settings, 3000;
    fuzz_states: states, 500;
    fuzz_transition: transition, 5000;
    fuzz_tree: tree, 500;
    fuzz_wire: wire, 2000;
}
