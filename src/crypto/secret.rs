//! A passphrase, a recovery key or the contents of a key file.

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use super::keys::fill_randomly;

/// With no letter that looks like a digit.
const RECOVERY_ALPHABET: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
const RECOVERY_SYMBOLS: usize = 40;
const SYMBOLS_PER_GROUP: usize = 5;
/// Normalising never makes text longer than this many times.
const MOST_EXPANSION: usize = 11;

/// Never empty. It is built within its capacity, so that growing leaves no copy behind.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(Zeroizing<Vec<u8>>);

impl Secret {
    /// Text gives the same secret however it is composed, and whatever line ends follow it.
    pub fn new(given: &[u8]) -> Option<Self> {
        let bytes = match str::from_utf8(given) {
            Err(_) => given.to_vec(),
            Ok(text) => {
                let mut composed = String::with_capacity(text.len() * MOST_EXPANSION);
                composed.extend(text.trim_end_matches(['\r', '\n']).nfkc());
                composed.into_bytes()
            }
        };
        (!bytes.is_empty()).then(|| Self(Zeroizing::new(bytes)))
    }

    /// 200 random bits, in groups that can be copied by hand.
    pub fn new_recovery_key() -> Self {
        let mut random = Zeroizing::new([0; RECOVERY_SYMBOLS]);
        fill_randomly(&mut random[..]);
        let mut text = Vec::with_capacity(2 * RECOVERY_SYMBOLS);
        for group in random.chunks(SYMBOLS_PER_GROUP) {
            text.extend((!text.is_empty()).then_some(b'-'));
            text.extend(
                group
                    .iter()
                    .map(|&it| RECOVERY_ALPHABET[usize::from(it % 32)]),
            );
        }
        Self(Zeroizing::new(text))
    }

    /// Its symbols alone, if it is a recovery key in any case and with any dashes and spaces.
    pub(super) fn as_recovery_key(&self) -> Option<Self> {
        let mut symbols = Zeroizing::new(Vec::with_capacity(self.0.len()));
        let written = self.0.iter().filter(|it| !b"- \t\r\n".contains(it));
        symbols.extend(written.map(|it| match it.to_ascii_uppercase() {
            b'O' => b'0',
            b'I' | b'L' => b'1',
            symbol => symbol,
        }));
        (symbols.len() == RECOVERY_SYMBOLS).then(|| Self(symbols))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secret(given: impl AsRef<[u8]>) -> Option<Vec<u8>> {
        Secret::new(given.as_ref()).map(|it| it.bytes().to_vec())
    }

    #[test]
    fn text_is_the_same_however_it_is_composed_and_ended() {
        for given in [
            "caf\u{e9} 1",
            "cafe\u{301} 1\n",
            "caf\u{e9}\u{a0}\u{ff11}\r\n",
        ] {
            assert_eq!(secret(given), Some("caf\u{e9} 1".into()));
        }
        assert_eq!(secret(" a\nb "), Some(" a\nb ".into()));
        assert_eq!(secret(b"\xff\n"), Some(b"\xff\n".into()));
        assert_eq!([secret(""), secret("\r\n")], [None, None]);
    }

    #[test]
    fn a_recovery_key_survives_being_copied_by_hand() {
        let key = Secret::new_recovery_key();
        let copied = str::from_utf8(key.bytes()).unwrap().to_lowercase();
        let copied = Secret::new(copied.replace('-', " ").replace('0', "o").as_bytes());
        let symbols = key.as_recovery_key().unwrap();
        assert!(copied.unwrap().as_recovery_key() == Some(symbols));
        assert!(key != Secret::new_recovery_key());
    }
}
