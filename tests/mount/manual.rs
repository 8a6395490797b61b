//! Text from the checkout, for tests that run what the manual says.

use std::fs;

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub fn file(path: &str) -> String {
    fs::read_to_string(format!("{ROOT}/{path}")).unwrap()
}

/// The blocks under one heading of a page that are fenced as `language`. There must be some.
#[track_caller]
pub fn blocks(page: &str, heading: &str, language: &str) -> Vec<String> {
    let text = file(page);
    let mut sections = text.split("\n## ");
    let section = sections.find(|section| section.lines().next() == Some(heading));
    let blocks = fenced(section.expect(heading), language);
    assert!(!blocks.is_empty(), "{heading} has no {language} block");
    blocks
}

pub fn all_blocks(page: &str, language: &str) -> Vec<String> {
    fenced(&file(page), language)
}

fn fenced(text: &str, language: &str) -> Vec<String> {
    let blocks = text.split("```").skip(1).step_by(2);
    blocks
        .filter_map(|block| Some(block.strip_prefix(language)?.strip_prefix('\n')?.into()))
        .collect()
}
