//! The manual refers only to what exists.

use std::fs;
use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    concat!(env!("CARGO_MANIFEST_DIR"), "/../..").as_ref()
}

fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let below = |path: PathBuf| match path.is_dir() {
        true => files(&path, extension),
        false => Vec::from_iter((path.extension() == Some(extension.as_ref())).then_some(path)),
    };
    fs::read_dir(folder).unwrap().flat_map(|entry| below(entry.unwrap().path())).collect()
}

fn read(file: &Path) -> String {
    fs::read_to_string(file).unwrap()
}

#[test]
fn the_conformance_tables_name_real_tests() {
    let sources: String = files(&root().join("crates"), "rs").iter().map(|it| read(it)).collect();
    let page = read(&root().join("docs/conformance.md"));
    let cells = page.lines().filter_map(|row| row.split('|').nth(3));
    let names: Vec<_> = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert!(names.len() > 50);
    for name in names {
        assert!(sources.contains(&format!("fn {name}(")), "there is no test {name}");
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        let text = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        text.replace(|it: char| !it.is_alphanumeric() && !"-_".contains(it), "")
    };
    for page in files(&root().join("docs"), "md").into_iter().chain([root().join("README.md")]) {
        let text = read(&page);
        let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_heading = || {
                read(&target).lines().any(|line| line.starts_with('#') && anchor(line) == heading)
            };
            assert!(target.exists() && (heading.is_empty() || has_heading()), "{page:?}: {link}");
        }
    }
}
