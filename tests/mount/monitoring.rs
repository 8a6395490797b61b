//! `status`, `metrics` and the hook.

use serde_json::Value;

use crate::sandbox::{self, *};
use crate::volume::*;

/// Installs a hook that records its event and then runs `rest`. No shell could take its name.
fn install_hook(rest: &str) -> &'static str {
    sh(&format!(
        "printf '#!/bin/sh\\ncat >> %s/events\\n{rest}\\n' \"$PWD\" > 'my hook;'; chmod +x 'my hook;'"
    ));
    "hook=my hook;"
}

fn await_event(index: usize, kind: &str) -> Value {
    let find = || {
        let events = read("events");
        let events = events
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok());
        events.filter(|event| event["event"] == kind).nth(index)
    };
    let waited = eventually(kind, || find().is_some());
    figure(format!("the hook had {kind} after {waited:.2?}"));
    find().unwrap()
}

#[test]
fn the_hook_hears_of_loss_recovery_and_damage() {
    sandbox::run(|| {
        let volume = Volume::create(3, "");
        volume.mount(install_hook("exit 1"));
        store_noise("mnt/file", 4 * MIB, 1);
        assert_eq!(read("events"), "");
        sh("rm -r d1");
        let event = await_event(0, "redundancy_lost");
        assert_eq!(
            (&event["state"], &event["members"][1]["state"]),
            (&"degraded".into(), &"missing".into())
        );
        assert!(event["mountpoint"].as_str().unwrap().ends_with("/mnt"));
        sh("twillfs replace mnt d1");
        assert_eq!(await_event(0, "redundancy_restored")["state"], "healthy");
        rot(&shard_files("d?"), 1_000_000, 1 << 40);
        exits(4, "twillfs scrub mnt");
        await_event(0, "damage_found");
    });
}

#[test]
fn the_hook_hears_of_a_loss_found_at_mount_and_harms_nothing_by_hanging() {
    sandbox::run(|| {
        let volume = Volume::create(6, "");
        let hook = install_hook("sleep 1000");
        sh("rm -r d0");
        volume.mount(hook);
        await_event(0, "redundancy_lost");
        sh("rm -r d1");
        assert_eq!(await_event(1, "redundancy_lost")["tolerance"], 0);
        store_noise("mnt/file", MIB, 1);
        volume.unmount();
        volume.mount("hook=absent");
        assert_noise("mnt/file", MIB, 1);
        volume.unmount();

        exits(
            1,
            &format!("rm -r d2; twillfs mount -o '{hook}' d{{0..5}} mnt"),
        );
        assert_eq!(await_event(2, "redundancy_lost")["state"], "damaged");
    });
}

#[test]
fn status_has_the_promised_fields_mounted_or_not() {
    sandbox::run(|| {
        let volume = Volume::mounted(5, "-k 3 --code RDP");
        let mounted = json(0, "twillfs status --json mnt");
        assert_eq!(json(0, "twillfs status --json d?")["pid"], mounted["pid"]);
        volume.unmount();
        for status in [mounted, json(0, "twillfs status --json d0:d1:d2:d3:d4")] {
            let fields =
                ["state", "k", "m", "code", "tolerance"].map(|name| status[name].to_string());
            assert_eq!(fields.join(" "), r#""healthy" 3 2 "rdp" 2"#);
            let member = &status["members"][4];
            assert!(member["id"].is_u64() && member["state"] == "online");
            assert_eq!(member["path"], sh("realpath d4"));
        }
        assert_eq!(
            json(3, "rm -r d2; twillfs status --json d?")["members"][2]["state"],
            "missing"
        );
    });
}

#[test]
fn the_command_that_status_suggests_mends_the_volume() {
    sandbox::run(|| {
        sh(
            r#"mkdir 'my mnt'; twillfs create a b "it's"; twillfs mount a b "it's" 'my mnt'; rm -r "it's""#,
        );
        eventually("the loss shows", || {
            attempt("twillfs status 'my mnt'").code == 3
        });
        let report = exits(3, "twillfs status 'my mnt'").stdout;
        assert!(report.starts_with("degraded: "), "{report}");
        sh(report.lines().last().unwrap());
        assert!(sh("twillfs scrub 'my mnt'; twillfs status 'my mnt'").contains(" s ago"));
    });
}

#[test]
fn colour_and_progress_bars_are_for_terminals_only() {
    sandbox::run(|| {
        Volume::with_tree();
        let on_terminal = |command: &str| {
            sh(&format!(
                "unset NO_COLOR; TERM=xterm script -qec '{command}' /dev/null"
            ))
        };
        assert!(on_terminal("twillfs status mnt").contains("\x1b[1;32mhealthy"));
        assert!(!on_terminal("NO_COLOR=1 twillfs status mnt").contains('\x1b'));
        sh("twillfs unmount mnt; TWILLFS_MEMBER_DELAY_MS=5 twillfs mount d? mnt");
        assert!(on_terminal("twillfs scrub mnt").contains('░'));
        let piped = exits(0, "twillfs status mnt; twillfs scrub mnt");
        assert!(!piped.stdout.contains('\x1b') && piped.stderr.is_empty());
    });
}

#[test]
fn awkward_names_stay_plain_text_everywhere_and_promtool_accepts_the_metrics() {
    sandbox::run(|| {
        let name = r#"$'\e[2J"\\\nforged\xff'"#;
        let mut said = sh(&format!(
            "mkdir mnt; twillfs create a b {name} 2>&1; twillfs mount a b {name} mnt"
        ));
        store_noise("noise", 4 * MIB, 1);
        sh(&format!(
            "cp noise mnt/{name}; sync mnt/{name}; rm -r {name}"
        ));
        eventually("the loss shows", || attempt("twillfs status mnt").code == 3);
        said += &exits(3, "twillfs status mnt").stdout;
        rot(&shard_files("[ab]"), 1_000_000, 1 << 40);
        for command in ["scrub", "scrub --json", "status", "status --json"] {
            said += &exits(4, &format!("twillfs {command} mnt")).stdout;
        }
        said += &exits(1, &format!("twillfs unmount {name}")).stderr;
        let metrics = sh("twillfs metrics mnt | tee metrics; promtool check metrics < metrics");
        assert!(
            metrics
                .lines()
                .any(|line| line.starts_with("twillfs_state{")
                    && line.ends_with(r#"state="damaged"} 1"#))
        );
        for text in [said, metrics, read("syslog")] {
            assert!(
                text.contains("forged") && !text.contains('\x1b') && !text.contains("\nforged"),
                "{text}"
            );
        }
    });
}
