//! The source keeps to the table of folders in `docs/architecture.md`.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use regex::Regex;
use walkdir::WalkDir;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Such as `["store", "journal", "reader"]`.
type Module = Vec<String>;

/// The code of each file, without its comments and its own tests.
fn sources() -> BTreeMap<Module, String> {
    let folder = Path::new(ROOT).join("src");
    let comments = Regex::new(r"(?m)^\s*//.*$").unwrap();
    let mut sources = BTreeMap::new();
    for entry in WalkDir::new(&folder) {
        let path = entry.unwrap().path().to_owned();
        let name = path.strip_prefix(&folder).unwrap().to_str().unwrap();
        let Some(name) = name.strip_suffix(".rs") else { continue };
        let text = fs::read_to_string(&path).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let module = name.trim_end_matches("/mod").split('/').map(String::from).collect();
        sources.insert(module, comments.replace_all(code, "").into_owned());
    }
    sources
}

/// Every path in `code` that begins with `crate` or `super`, with its braces multiplied out.
fn paths_in(module: &Module, code: &str) -> Vec<Module> {
    let starts = Regex::new(r"[^:\w](crate|super)::").unwrap();
    let tokens = Regex::new(r"\w+|::|\S").unwrap();
    let mut paths = Vec::new();
    for start in starts.find_iter(code) {
        let (mut path, mut prefixes) = (module.clone(), Vec::<Module>::new());
        for token in tokens.find_iter(&code[start.start() + 1..]) {
            match token.as_str() {
                "crate" => path.clear(),
                "super" => _ = path.pop(),
                "::" | "self" => {}
                "{" => prefixes.push(path.clone()),
                "," if !prefixes.is_empty() => {
                    paths.push(std::mem::replace(&mut path, prefixes.last().unwrap().clone()))
                }
                "}" if prefixes.len() > 1 => _ = prefixes.pop(),
                word if word.starts_with(char::is_alphabetic) => path.push(word.into()),
                _ => break,
            }
        }
        paths.push(path);
    }
    paths
}

/// The row of each folder in the table.
fn rows() -> BTreeMap<String, u32> {
    let page = fs::read_to_string(Path::new(ROOT).join("docs/architecture.md")).unwrap();
    let row = Regex::new(r"(?m)^\| (\d+) \| `(\w+)/` \|").unwrap();
    row.captures_iter(&page).map(|found| (found[2].into(), found[1].parse().unwrap())).collect()
}

#[test]
fn paths_are_read_through_nested_braces() {
    let code = "\nuse crate::{a::{self, B}, c};\nuse super::d;\nfn f() { crate::e::g() }";
    let paths = paths_in(&vec!["top".into(), "file".into()], code);
    let paths: Vec<_> = paths.iter().map(|path| path.join("/")).collect();
    assert_eq!(paths, ["a", "a/B", "c", "top/d", "e/g"]);
}

#[test]
fn a_folder_uses_only_those_in_the_rows_above_it() {
    let rows = rows();
    let mut faults = BTreeSet::new();
    for (module, code) in sources() {
        if ["main", "memory", "resize"].contains(&module[0].as_str()) {
            continue;
        }
        let own_row = rows.get(&module[0]).unwrap_or_else(|| panic!("{module:?} has no row"));
        for path in paths_in(&module, &code) {
            if let Some(folder) = path.first()
                && *folder != module[0]
                && rows.get(folder).is_some_and(|row| row >= own_row)
            {
                faults.insert(format!("{} uses {folder}", module.join("/")));
            }
        }
    }
    assert_eq!(faults, BTreeSet::new());
}

/// A folder's `mod.rs` is exempt towards its own files, which add methods to its struct.
#[test]
fn no_files_import_each_other_in_a_circle() {
    let sources = sources();
    let mut imports: BTreeMap<Module, BTreeSet<Module>> = BTreeMap::new();
    for (module, code) in &sources {
        for path in paths_in(module, code) {
            // Both ends are named as far as they differ, so that a subfolder counts as one.
            let shared = module.iter().zip(&path).take_while(|(a, b)| a == b).count();
            if let (Some(from), Some(to)) = (module.get(..=shared), path.get(..=shared))
                && sources.contains_key(to)
            {
                imports.entry(from.into()).or_default().insert(to.into());
            }
        }
    }
    // What is left when all that imports nothing has been taken away, again and again, is a circle.
    loop {
        let importers: BTreeSet<_> = imports.keys().cloned().collect();
        imports.retain(|_, imported| {
            imported.retain(|module| importers.contains(module));
            !imported.is_empty()
        });
        if imports.len() == importers.len() {
            break;
        }
    }
    assert_eq!(imports, BTreeMap::new());
}

#[test]
fn routes_open_no_transaction() {
    let writes = Regex::new(r"store\s*\.write|\bTxn\b|\btxn\b").unwrap();
    for (module, code) in sources() {
        assert!(module[0] != "api" || !writes.is_match(&code), "{module:?} does");
    }
}
