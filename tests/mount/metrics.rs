//! The cron job, the alert rules and the dashboard, against what real mounts print.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::manual::{self, ROOT};
use crate::sandbox::{self, *};
use crate::volume::*;

const PAGE: &str = "docs/metrics.md";
const RULES: &str = "packaging/prometheus-alerts.yml";

/// Runs the one job of a file in `/etc/cron.d` as cron does, and gives what cron would mail.
fn run_as_cron(crontab: &str) -> String {
    let mut command = Command::new("/bin/sh");
    command.env_clear().current_dir("/");
    command.envs([("PATH", "/usr/bin:/bin"), ("LOGNAME", "root")]);
    let lines: Vec<&str> = crontab.lines().collect();
    let (job, settings) = lines.split_last().unwrap();
    command.envs(settings.iter().map(|line| line.split_once('=').unwrap()));
    let job = job.strip_prefix("* * * * * root ").unwrap();
    // A % ends the command, unless a backslash is before it.
    let job = job.replace("\\%", "\0");
    let job = job.split('%').next().unwrap().replace('\0', "%");
    let output = command.args(["-c", &job]).output().unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

#[test]
fn the_cron_job_publishes_the_metrics_and_withdraws_them_with_the_mount() {
    sandbox::run(|| {
        let crontab = manual::blocks(PAGE, "Collect them", "crontab").concat();
        let folder = "/var/lib/prometheus/node-exporter";
        sh(&format!(
            "for top in /mnt /var/lib /usr/local/bin; do mount -t tmpfs none $top; done
             mkdir -p /mnt/tank {folder}; ln -s \"$TWILLFS\" /usr/local/bin/twillfs
             twillfs create d{{0..2}}; twillfs mount d? /mnt/tank"
        ));
        assert_eq!(run_as_cron(&crontab), "");
        assert_eq!(sh(&format!("ls {folder}")), "tank.prom");
        let published = format!("{folder}/tank.prom");
        assert!(read(&published).contains("mountpoint=\"/mnt/tank\",state=\"healthy\"} 1\n"));

        sh("twillfs unmount /mnt/tank");
        assert!(run_as_cron(&crontab).contains("/mnt/tank"));
        assert_eq!(fs::read_to_string(published).unwrap(), "");
    });
}

/// Each series, with its values by the minute in promtool's notation.
#[derive(Clone)]
struct Samples(Vec<(String, String)>);

impl Samples {
    /// What the mount prints now, held for two hours.
    fn of_mount() -> Self {
        let text = sh("twillfs metrics mnt");
        let samples = text.lines().filter(|line| !line.starts_with('#'));
        let samples = samples.map(|line| line.rsplit_once(' ').unwrap());
        let held = samples.map(|(series, value)| (series.into(), format!("{value}+0x120")));
        Self(held.collect())
    }

    /// The same with other values for the first series of one metric.
    fn with(&self, metric: &str, values: &str) -> Self {
        let prefix = format!("twillfs_{metric}{{");
        let mut changed = self.clone();
        let mut all = changed.0.iter_mut();
        let found = all.find(|(series, _)| series.starts_with(&prefix));
        found.expect(metric).1 = values.into();
        changed
    }

    fn labels_of(&self, metric: &str) -> BTreeSet<&str> {
        let mut all = self.0.iter();
        let labels = all.find_map(|(series, _)| series.strip_prefix(metric)?.strip_prefix('{'));
        let labels = labels.unwrap_or_else(|| panic!("{metric} is not printed"));
        let pairs = labels.split("\",");
        pairs.map(|pair| pair.split_once('=').unwrap().0).collect()
    }

    /// A case for promtool: at this minute, `query` gives 1 for each of these sets of labels.
    fn case(&self, minute: u32, query: &str, labels: &[String]) -> Value {
        let series = self.0.iter();
        let series = series.map(|(series, values)| json!({"series": series, "values": values}));
        let expected = labels.iter().map(|set| json!({"labels": set, "value": 1}));
        json!({
            "interval": "1m",
            "input_series": series.collect::<Value>(),
            "promql_expr_test": [{
                "expr": query,
                "eval_time": format!("{minute}m"),
                "exp_samples": expected.collect::<Value>(),
            }],
        })
    }

    /// A case in which these alerts fire at this minute, and no others.
    fn fire(&self, minute: u32, alerts: &[&str]) -> Value {
        let labels = |alert| format!("{{alertname=\"Twillfs{alert}\"}}");
        let query = "group by (alertname) (ALERTS{alertstate=\"firing\"})";
        self.case(minute, query, &Vec::from_iter(alerts.iter().map(labels)))
    }
}

#[track_caller]
fn assert_promtool_passes(cases: &[Value]) {
    let tests = json!({"rule_files": [format!("{ROOT}/{RULES}")], "tests": cases});
    fs::write("cases.yml", tests.to_string()).unwrap();
    sh("promtool test rules cases.yml");
}

/// A volume whose `replace` needs the absent member for a rotten block. It prints every metric.
fn samples_with_a_waiting_job() -> Samples {
    let volume = Volume::mounted(3, "");
    store_noise("mnt/file", 8 * MIB, 1);
    sh("twillfs compact mnt");
    volume.unmount();
    rot(&shard_files("d1"), 500_000, 1 << 40);
    sh("rm -r d0");
    volume.mount("");
    let mut replace = shell("exec twillfs replace mnt d0 d3 2> /dev/null")
        .spawn()
        .unwrap();
    eventually("the job waits", || {
        let jobs = status()["jobs"].as_array().unwrap().clone();
        jobs.iter().any(|job| job["waiting"].is_string())
    });
    replace.kill().unwrap();
    replace.wait().unwrap();
    let samples = Samples::of_mount();
    volume.unmount();
    samples
}

#[test]
fn each_alert_fires_for_its_fault_and_for_no_other() {
    sandbox::run(|| {
        sh(&format!("promtool check rules '{ROOT}/{RULES}'"));
        let volume = Volume::on_disks(&[64; 5], "");
        store_noise("mnt/file", 4 * MIB, 1);
        sh("twillfs scrub mnt");
        let healthy = Samples::of_mount();
        let lose = |member: &str, tolerance: u64| {
            sh(&format!("rm -r {member}/*"));
            eventually("the loss shows", || status()["tolerance"] == tolerance);
            Samples::of_mount()
        };
        let (one_lost, two_lost) = (lose("d0", 1), lose("d1", 0));
        rot(&shard_files("d[2-4]"), 1_000_000, 1 << 40);
        exits(4, "twillfs scrub mnt");
        let damaged = Samples::of_mount();
        volume.unmount();

        // Time starts at 0 in promtool.
        let scrubbed = |days_ago: i64| {
            let values = format!("{}+0x120", -days_ago * 86_400);
            healthy.with("last_scrub_timestamp_seconds", &values)
        };
        let free = |percent: u64| {
            let used = healthy.with("used_bytes", &format!("{}+0x120", 100 - percent));
            used.with("free_bytes", &format!("{percent}+0x120"))
        };
        let mut one_of_two_gone = healthy.with("tolerance", "2+0x9 stale");
        let other = "twillfs_tolerance{volume=\"other\"}";
        one_of_two_gone.0.push((other.into(), "2+0x120".into()));

        let mut cases = vec![
            healthy.fire(90, &[]),
            one_lost.fire(4, &[]),
            one_lost.fire(5, &["Degraded"]),
            two_lost.fire(5, &["Degraded", "NoToleranceLeft"]),
            damaged.fire(0, &["Damaged"]),
            free(6).fire(15, &[]),
            free(4).fire(15, &["LowSpace"]),
            scrubbed(39).fire(60, &[]),
            scrubbed(41).fire(60, &["ScrubOverdue"]),
            healthy.with("tolerance", "2 stale 2+0x120").fire(6, &[]),
            one_of_two_gone.fire(15, &["MetricsStale"]),
            Samples(vec![]).fire(5, &["MetricsStale"]),
        ];
        for kind in ["read", "write", "checksum"] {
            let metric = format!("member_{kind}_errors_total");
            let one_error = healthy.with(&metric, "0+0x4 1+0x120");
            cases.push(one_error.fire(5, &["MemberErrorsRising"]));
            cases.push(one_error.fire(70, &[]));
        }
        assert_promtool_passes(&cases);
    });
}

#[test]
fn failing_commits_raise_their_alert() {
    sandbox::run(|| {
        sh("mkdir disk; mount -t tmpfs -o size=256m,nr_inodes=64 none disk");
        let members = (0..3).map(|index| format!("disk/d{index}")).collect();
        let volume = Volume { members }.label("");
        volume.mount("commit=100ms");
        await_healthy();
        // No inode is left for a shard file, and no reserve that could be renamed to one.
        sh("mkdir disk/other; ! touch disk/other/{1..64}
            for member in disk/d?; do mv $member/reserve disk/other/${member#disk/}; done");
        write_noise("mnt/file", MIB, 1).unwrap();
        eventually("a commit fails", || status()["commit_error"].is_string());
        let failing = Samples::of_mount();
        let advice = offered(&exits(3, "twillfs status mnt").stdout);
        sh("rm -r disk/other");
        await_healthy();
        sh(&advice[0]);
        volume.unmount();
        assert_promtool_passes(&[failing.fire(1, &[]), failing.fire(2, &["CommitsFailing"])]);
    });
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    words.filter(|word| !word.is_empty())
}

/// The labels that a query matches or groups by, and that a legend or an annotation quotes.
fn labels_in(text: &str) -> Vec<&str> {
    let after = |start: &'static str| text.split(start).skip(1);
    let lists = after(" by (").chain(after(" on ("));
    let listed = lists.flat_map(|rest| words(rest.split(')').next().unwrap()));
    let legends = after("{{").filter(|rest| !rest.starts_with(' '));
    let quoted = legends.chain(after("$labels."));
    let ends = ["=\"", "=~\"", "!~\""].into_iter();
    let matchers = ends.flat_map(|end| text.match_indices(end));
    let matched = matchers.filter_map(|(at, _)| words(&text[..at]).last());
    let quoted = quoted.filter_map(|rest| words(rest).next());
    listed.chain(quoted).chain(matched).collect()
}

#[track_caller]
fn assert_printed(samples: &Samples, text: &str, more_labels: &[&str]) {
    let metrics = Vec::from_iter(words(text).filter(|word| word.starts_with("twillfs_")));
    assert!(!metrics.is_empty(), "no metric is in {text}");
    for metric in metrics {
        let printed = samples.labels_of(metric);
        for label in labels_in(text).iter().chain(more_labels) {
            assert!(printed.contains(label), "{metric} has no {label}: {text}");
        }
    }
}

#[test]
fn the_rules_the_dashboard_and_the_manual_name_only_what_is_printed() {
    sandbox::run(|| {
        let samples = samples_with_a_waiting_job();
        let page = manual::file(PAGE);
        for (series, _) in &samples.0 {
            let name = &words(series).next().unwrap()["twillfs_".len()..];
            assert!(page.contains(&format!("`{name}`")), "{PAGE} lacks {name}");
        }
        for rule in manual::file(RULES).split("- alert: ").skip(1) {
            assert_printed(&samples, rule, &[]);
            let name = words(rule).next().unwrap();
            assert!(page.contains(&format!("`{name}`")), "{PAGE} lacks {name}");
        }

        let dashboard = manual::file("packaging/grafana-dashboard.json");
        let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
        let list = |value: &Value| value.as_array().unwrap().clone();
        for variable in list(&dashboard["templating"]["list"]) {
            if variable["type"] == "query" {
                let query = variable["query"].as_str().unwrap();
                assert_printed(&samples, query, &[words(query).last().unwrap()]);
            }
        }
        let volume = samples.0[0].0.split('"').nth(1).unwrap();
        let waiting = r#"group(ALERTS{alertname="TwillfsJobWaiting",alertstate="firing"})"#;
        let mut cases = vec![
            samples.case(14, waiting, &[]),
            samples
                .with("job_waiting", "0+0x120")
                .case(15, waiting, &[]),
            samples.case(15, waiting, &["{}".into()]),
        ];
        for panel in list(&dashboard["panels"]) {
            for target in list(&panel["targets"]) {
                let query = target["expr"].as_str().unwrap();
                let legend = target["legendFormat"].as_str().unwrap();
                assert_printed(&samples, query, &labels_in(legend));
                let has_data = format!("group({})", query.replace("$volume", volume));
                cases.push(samples.case(2, &has_data, &["{}".into()]));
            }
        }
        assert_promtool_passes(&cases);
    });
}
