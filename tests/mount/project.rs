//! The source tree and its manual.

use std::fs;

use crate::sandbox::{self, *};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// From the top down.
const LAYERS: [&str; 9] = [
    "cli", "control", "fuse", "jobs", "fs", "meta", "store", "member", "codec",
];

/// The first name of each path in `text` that starts with `prefix`, `{a, b::c}` groups included.
fn roots_after<'a>(prefix: &str, text: &'a str) -> Vec<&'a str> {
    let first_name = |path: &'a str| {
        path.trim_start()
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .next()
    };
    let mut roots = Vec::new();
    for (start, _) in text.match_indices(prefix) {
        let path = &text[start + prefix.len()..];
        roots.extend(first_name(path));
        let mut depth = 0;
        for (offset, character) in path.char_indices() {
            depth += i32::from(character == '{') - i32::from(character == '}');
            match (depth, character) {
                (0, _) => break,
                (1, '{' | ',') => roots.extend(first_name(&path[offset + 1..])),
                _ => {}
            }
        }
    }
    roots.retain(|root| !root.is_empty());
    roots
}

#[test]
fn no_import_goes_up_a_layer_and_only_fuse_names_fuser() {
    assert_eq!(
        roots_after("crate::", "crate::a::B; crate::{c::{D, e}, f}"),
        ["a", "c", "f"]
    );
    for (rank, layer) in LAYERS.iter().enumerate() {
        // Test-only files may drive the layers above theirs.
        for path in sh(&format!(
            "cd '{ROOT}/src'; find {layer} -name '*.rs' ! -path '*/tests*'"
        ))
        .lines()
        {
            let text = fs::read_to_string(format!("{ROOT}/src/{path}")).unwrap();
            let code: Vec<_> = text
                .lines()
                .filter(|line| !line.trim_start().starts_with("//"))
                .collect();
            let code = code.join("\n");
            let depth = path.matches('/').count() + usize::from(!path.ends_with("/mod.rs"));
            let mut roots = roots_after("crate::", &code);
            roots.extend(roots_after(&"super::".repeat(depth), &code));
            for root in roots {
                assert!(!LAYERS[..rank].contains(&root), "src/{path} imports {root}");
            }
            assert!(
                *layer == "fuse" || !code.contains("fuser::"),
                "src/{path} names fuser"
            );
        }
    }
}

/// The blocks of a page that are fenced as `language`.
fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = fs::read_to_string(format!("{ROOT}/{page}")).unwrap();
    let fenced = text.split("```").skip(1).step_by(2);
    fenced
        .filter_map(|block| Some(block.strip_prefix(language)?.strip_prefix('\n')?.to_owned()))
        .collect()
}

#[test]
fn the_commands_in_the_readme_work() {
    // This very run stands for the build and the tests; `scripts/check-install` does the installs.
    let stand_ins = format!(
        r#"cargo() {{ case "$*" in "run --release -- "*) twillfs "${{@:4}}" ;; "install --locked --path .") ;; *) false ;; esac; }}
           scripts/test() {{ test -x '{ROOT}/scripts/test'; }}"#
    );
    sandbox::run(move || {
        let commands = blocks("README.md", "sh").concat();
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
        let transcript = blocks("README.md", "console").concat();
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
        sh(&blocks("docs/growing.md", "sh").concat());
        assert_eq!(
            sh("twillfs status /mnt/tank > /dev/null; cat /mnt/tank/file"),
            "kept"
        );
    });
}
