//! Lengths of time, as people write and read them.

use std::time::Duration;

/// Far beyond any useful setting, and small enough to add to any clock.
const LIMIT_SECONDS: f64 = 366.0 * 86_400.0;
/// Bounds the recursion.
const LONGEST_REST: usize = 100;

/// Parses `5`, `0.5s`, `500 ms`, `1m30s` or `1d`. A bare number is seconds.
pub fn parse(text: &str) -> Result<Duration, String> {
    let lower = text.trim().to_ascii_lowercase();
    let seconds = lower.parse().ok().or_else(|| sum_of_terms(&lower));
    let seconds = seconds.filter(|seconds| (0.0..=LIMIT_SECONDS).contains(seconds));
    seconds
        .map(|it| Duration::from_secs_f64(it.abs()))
        .ok_or_else(|| {
            format!("{text:?} is not a time of up to a year; write it like 500ms, 5s, 1m30s or 1d")
        })
}

/// In seconds. Each term is a number and a unit.
fn sum_of_terms(text: &str) -> Option<f64> {
    let (number, rest) = text.split_at(text.find(char::is_alphabetic)?);
    let unit_end = rest.find(|it: char| !it.is_alphabetic());
    let (unit, rest) = rest.split_at(unit_end.unwrap_or(rest.len()));
    let unit_seconds = match unit {
        "ms" | "msec" => 0.001,
        "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
        "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
        "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
        "d" | "day" | "days" => 86_400.0,
        "w" | "week" | "weeks" => 7.0 * 86_400.0,
        _ => return None,
    };
    let number = number.trim().parse::<f64>().ok().filter(|&it| it >= 0.0)?;
    let more = match rest {
        "" => 0.0,
        _ if rest.len() > LONGEST_REST => return None,
        _ => sum_of_terms(rest)?,
    };
    Some(number * unit_seconds + more)
}

pub fn format(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_gives_the_same_time() {
        for text in ["30", "30s", "30 S", "30000ms", "0.5 min", "30 seconds"] {
            assert_eq!(parse(text), Ok(Duration::from_secs(30)), "{text}");
        }
        for (text, seconds) in [("1m30s", 90), ("1 h 30 min", 5400), ("1d", 86_400)] {
            assert_eq!(parse(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
    }

    #[test]
    fn nonsense_is_not_a_time() {
        for text in [
            "", "s", "-1", "1,5s", "soon", "inf", "367d", "1m30", "1m-5s",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
