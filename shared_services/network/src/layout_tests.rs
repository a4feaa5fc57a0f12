//! Checks that imports run one way, in the order of the table on the crate's front page.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// Files that may import from any layer, and that no layer imports.
const OUTSIDE_THE_LAYERS: [&str; 4] = ["lib", "deprecated", "fuzz", "layout_tests"];

fn layers() -> Vec<&'static str> {
    include_str!("lib.rs")
        .lines()
        .filter_map(|line| line.strip_prefix("//! | `")?.split('`').next())
        .collect()
}

/// All but a folder of tests.
fn entries(dir: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir).unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    paths.filter(|path| !path.ends_with("tests")).collect()
}

fn top_level_modules() -> Vec<PathBuf> {
    entries(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"))
}

fn name_of(path: &Path) -> &str {
    path.file_stem().unwrap().to_str().unwrap()
}

/// The name after each `prefix` in the file, outside comments and its test module. The name is
/// empty for a glob or a group.
fn imports(file: &Path, prefix: &str) -> Vec<String> {
    let text = fs::read_to_string(file).unwrap();
    text.lines()
        .take_while(|line| !line.ends_with("mod tests {"))
        .filter(|line| !line.trim_start().starts_with("//"))
        .flat_map(|line| line.split(prefix).skip(1))
        .map(|rest| {
            let is_in_name = |c: &char| c.is_alphanumeric() || *c == '_';
            rest.chars().take_while(is_in_name).collect()
        })
        .collect()
}

#[test]
fn a_module_imports_only_from_those_listed_before_it() {
    let layers = layers();
    for module in top_level_modules() {
        let name = name_of(&module);
        if OUTSIDE_THE_LAYERS.contains(&name) {
            continue;
        }
        let Some(position) = layers.iter().position(|layer| *layer == name) else {
            panic!("`{name}` is missing from the table in lib.rs");
        };
        let files = if module.is_dir() {
            entries(&module)
        } else {
            vec![module.clone()]
        };
        for file in files {
            let mut imported = imports(&file, "crate::");
            if name_of(&file) == "mod" || !module.is_dir() {
                imported.extend(imports(&file, "super::"));
            }
            for import in imported {
                assert!(
                    layers[..position].contains(&import.as_str()),
                    "{} imports `{import}`, which is not a module listed before `{name}`",
                    file.display()
                );
            }
        }
    }
}

#[test]
fn the_files_of_a_folder_import_each_other_without_a_cycle() {
    for folder in top_level_modules().iter().filter(|path| path.is_dir()) {
        let mut remaining: BTreeMap<_, _> = entries(folder)
            .iter()
            .map(|file| (name_of(file).to_owned(), imports(file, "super::")))
            .collect();
        let mut ordered = Vec::new();
        while let Some(next) = remaining
            .iter()
            .find(|(_, imported)| imported.iter().all(|name| ordered.contains(name)))
            .map(|(name, _)| name.clone())
        {
            remaining.remove(&next);
            ordered.push(next);
        }
        assert!(
            remaining.is_empty(),
            "in {}, these form a cycle, or use `super::` without naming a file: {remaining:?}",
            folder.display()
        );
    }
}
