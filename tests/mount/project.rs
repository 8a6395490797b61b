//! The source tree and its manual.

mod imports;

use std::fs;

use crate::manual::{self, ROOT};
use crate::sandbox::{self, *};
use imports::{Tree, circles, layer_of};

/// From the top down.
const LAYERS: [&str; 17] = [
    "cli",
    "lab",
    "daemon",
    "control",
    "fuse",
    "jobs",
    "extract",
    "snapshots",
    "fs",
    "volume",
    "meta",
    "store",
    "member",
    "crypto",
    "base",
    "codec",
    "text",
];
/// Test code, which may drive every layer.
const OUTSIDE_THE_LAYERS: [&str; 2] = ["compatibility", "simulation"];

fn source_tree() -> Tree {
    // Test-only files may drive the layers above theirs.
    let paths = sh(&format!(
        "cd '{ROOT}/src'; find * -name '*.rs' ! -path '*/tests*' ! -path lib.rs ! -path main.rs"
    ));
    let read = |path| fs::read_to_string(format!("{ROOT}/src/{path}")).unwrap();
    let layered = |path: &&str| !OUTSIDE_THE_LAYERS.contains(&layer_of(path));
    Tree::new(paths.lines().filter(layered).map(|path| (path, read(path))))
}

#[test]
fn no_import_goes_up_a_layer_and_only_fuse_names_fuser() {
    let tree = source_tree();
    for path in tree.paths() {
        let layer = layer_of(path);
        let rank = LAYERS.iter().position(|known| *known == layer);
        let rank = rank.unwrap_or_else(|| panic!("src/{path} is in no layer"));
        let allowed = match layer {
            "lab" => &["lab", "codec"],
            // It is built without the rest.
            "codec" => &["codec"][..],
            "fs" => &["fs", "volume", "meta", "store", "base"],
            "fuse" => &["fuse", "fs", "volume", "meta", "member", "base", "text"],
            _ => &LAYERS[rank..],
        };
        for named in tree.layers_named_by(path) {
            assert!(
                allowed.contains(&named) || !LAYERS.contains(&named),
                "src/{path} imports {named}"
            );
        }
        assert!(
            layer == "fuse" || !tree.names_crate(path, "fuser"),
            "src/{path} names fuser"
        );
    }
}

#[test]
fn jobs_touch_no_raw_key_and_not_the_lock_on_the_tables() {
    let found = sh(&format!(
        "cd '{ROOT}/src'; grep -rlwE 'Key|Tables|State|catalog' jobs snapshots daemon fuse cli || true"
    ));
    assert_eq!(found, "");
}

#[test]
fn the_files_of_a_layer_import_each_other_in_no_circle() {
    let circles = circles(&source_tree());
    assert!(
        circles.is_empty(),
        "each file imports the next: {circles:?}"
    );
}

#[test]
fn a_circle_is_found_however_its_imports_are_spelt() {
    let circles_with = |front: &str, second: &str| {
        let front = format!("mod one; mod two; pub use one::One as First; {front}");
        let first = "use super::{Error, two::{self, Two}}; pub struct One;";
        let files = [
            ("a/mod.rs", &*front),
            ("a/one.rs", first),
            ("a/two.rs", second),
        ];
        circles(&Tree::new(files.map(|(path, text)| (path, text.into()))))
    };
    for second in ["use super::First;", "fn f() { g(crate::a::one::One) }"] {
        assert_eq!(circles_with("", second), [["a/one.rs", "a/two.rs"]]);
    }
    assert_eq!(
        circles_with("fn f(_: First) {}", ""),
        [["a/mod.rs", "a/one.rs"]]
    );
    let harmless =
        "/// [`super::First`]\nstruct Two; #[cfg(test)] mod tests { use crate::a::First; }";
    assert!(circles_with("pub enum Error { Bad(First) }", harmless).is_empty());
}

#[test]
fn the_commands_in_the_readme_work() {
    // This very run stands for the build and the tests; `scripts/check-install` does the installs.
    let stand_ins = format!(
        r#"cargo() {{ case "$*" in "run --release -- "*) twillfs "${{@:4}}" ;; "install --locked --path .") ;; *) false ;; esac; }}
           scripts/test() {{ test -x '{ROOT}/scripts/test'; }}"#
    );
    sandbox::run(move || {
        let commands = manual::all_blocks("README.md", "sh").concat();
        assert!(commands.contains("demo") && commands.contains("twillfs mount"));
        sh(&format!(
            "export HOME=$PWD TMPDIR=$PWD; {stand_ins}\n{commands}"
        ));

        // In the transcript, each command must give the verdicts that are shown.
        let verdicts = |text: &str| -> Vec<String> {
            let is_verdict =
                |line: &&str| line.starts_with("healthy:") || line.starts_with("degraded:");
            text.lines().filter(is_verdict).map(String::from).collect()
        };
        let transcript = manual::all_blocks("README.md", "console").concat();
        let mut printed = String::new();
        for command in transcript
            .lines()
            .filter_map(|line| line.strip_prefix("$ "))
        {
            let outcome = attempt(&format!("mkdir -p drill; cd drill; {command}"));
            assert!(
                matches!(outcome.code, 0 | 3),
                "{command}: {}",
                outcome.stderr
            );
            printed += &outcome.stdout;
        }
        assert!(!verdicts(&transcript).is_empty());
        assert_eq!(verdicts(&printed), verdicts(&transcript));
    });
}

#[test]
fn the_commands_for_growing_a_volume_work() {
    sandbox::run(|| {
        sh("mount -t tmpfs none /mnt; mkdir /mnt/tank; twillfs create /mnt/disk{1..6}/tank");
        sh("twillfs mount /mnt/disk?/tank /mnt/tank; echo kept > /mnt/tank/file");
        sh(&manual::all_blocks("docs/growing.md", "sh").concat());
        assert_eq!(
            sh("twillfs status /mnt/tank > /dev/null; cat /mnt/tank/file"),
            "kept"
        );
    });
}

#[test]
fn the_commands_for_naming_a_volume_work() {
    sandbox::run(|| {
        sh("mount -t tmpfs none /mnt; mkdir /mnt/tank");
        sh(&manual::all_blocks("docs/finding.md", "sh").concat());
        sh("twillfs unmount @pool");
    });
}
