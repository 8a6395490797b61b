//! Sizes in bytes, as people write and read them.

/// Parses `4096`, `128k`, `128 KiB` or `1.5G`. Every unit is a power of 1024.
pub fn parse(text: &str) -> Result<u64, String> {
    let refuse = || format!("{text:?} is not a size; write it like 4096, 128k or \"64 MiB\"");
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).unwrap_or(lower.len()));
    let shift = match unit {
        "" | "b" | "bytes" => 0,
        "k" | "kb" | "kib" => 10,
        "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        "t" | "tb" | "tib" => 40,
        _ => return Err(refuse()),
    };
    let bytes = number.trim().parse::<f64>().map_err(|_| refuse())? * (1u64 << shift) as f64;
    if (1.0..u64::MAX as f64).contains(&bytes) {
        Ok(bytes as u64)
    } else {
        Err(refuse())
    }
}

pub fn format(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = bytes.max(1).ilog2() / 10;
    let (unit_bytes, unit) = (1u64 << (10 * power), UNITS[power as usize]);
    if bytes.is_multiple_of(unit_bytes) {
        format!("{} {unit}", bytes / unit_bytes)
    } else {
        format!("{:.1} {unit}", bytes as f64 / unit_bytes as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_gives_the_same_size() {
        for text in [
            "131072", "128k", "128K", "128 KiB", "128kb", " 128 k ", "0.125M",
        ] {
            assert_eq!(parse(text), Ok(128 << 10), "{text}");
        }
    }

    #[test]
    fn nonsense_is_not_a_size() {
        for text in [
            "",
            "k",
            "-1",
            "0",
            "1,5M",
            "12 parsecs",
            "nan",
            "inf",
            "99999999999T",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_are_shown_in_the_largest_unit() {
        assert_eq!(
            [0, 1023, 1536, 64 << 20].map(format),
            ["0 B", "1023 B", "1.5 KiB", "64 MiB"]
        );
    }
}
