//! Lengths of time, as people write and read them.

use std::time::Duration;

/// Far beyond any useful setting, and small enough to add to any clock.
const LIMIT_SECONDS: f64 = 86_400.0;

/// Parses `5`, `0.5s`, `500 ms` or `2min`. A bare number is seconds.
pub fn parse(text: &str) -> Result<Duration, String> {
    let refuse =
        || format!("{text:?} is not a time of up to a day; write it like 500ms, 5s or 2min");
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).unwrap_or(lower.len()));
    let unit_seconds = match unit {
        "ms" => 0.001,
        "" | "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
        "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
        "h" | "hour" | "hours" => 3600.0,
        _ => return Err(refuse()),
    };
    let seconds = number.trim().parse::<f64>().map_err(|_| refuse())? * unit_seconds;
    (0.0..=LIMIT_SECONDS)
        .contains(&seconds)
        .then(|| Duration::from_secs_f64(seconds.abs()))
        .ok_or_else(refuse)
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
    }

    #[test]
    fn nonsense_is_not_a_time() {
        for text in ["", "s", "-1", "1,5s", "soon", "inf", "25h"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
