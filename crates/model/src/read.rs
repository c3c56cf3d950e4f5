//! One thing that a watched run was seen to depend on, and the name that a recipe gives it.

use std::ffi::OsString;
use std::fmt::{self, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::ValueRead;

/// A question about the files around a stage. A path is relative to the project, starts with `~`, or is absolute.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Read {
    /// Whether anything is there, and of what kind.
    Kind(PathBuf),
    /// The same, with a file's size.
    Size(PathBuf),
    Content(PathBuf),
    /// A Python file, less its comments and layout.
    Code(PathBuf),
    /// A notebook, less its outputs and counters.
    Cells(PathBuf),
    /// Its file's path is UTF-8.
    Value(Box<ValueRead>),
    /// Where a symbolic link leads.
    Link(PathBuf),
    /// The names in a folder.
    Names(PathBuf),
    /// Those of the names in a folder that match any of these patterns of a shell.
    Matches(PathBuf, Vec<String>),
    /// Which of these Python modules a folder has.
    Modules(PathBuf, Vec<String>),
    /// Which of these is newer than which.
    Order(Vec<PathBuf>),
    /// The version of a Python package: in this folder, or else for the project's interpreter.
    Package(String, Option<PathBuf>),
    /// The version of the R package that is installed at this path.
    RPackage(PathBuf),
    /// That the stage still has this pattern under `ignore`, which kept some paths out of its reads.
    Ignore(PathBuf),
    /// A file that changed while the stage ran. No later build finds that this holds.
    Unsettled(PathBuf),
}

type OfPath = fn(PathBuf) -> Read;

/// Stores hold these words, so they may never change.
const WORDS: [(&str, OfPath); 10] = [
    ("path ", Read::Kind),
    ("size of ", Read::Size),
    ("file ", Read::Content),
    ("code of ", Read::Code),
    ("cells of ", Read::Cells),
    ("link ", Read::Link),
    ("names in ", Read::Names),
    ("R package ", Read::RPackage),
    ("ignore ", Read::Ignore),
    ("state of ", Read::Unsettled),
];
const ORDER: &str = "order by time of files";

impl Read {
    /// The one path that it is about, if there is one.
    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::Kind(path)
            | Self::Size(path)
            | Self::Content(path)
            | Self::Code(path)
            | Self::Cells(path)
            | Self::Link(path)
            | Self::Names(path)
            | Self::Matches(path, _)
            | Self::Modules(path, _)
            | Self::RPackage(path)
            | Self::Ignore(path)
            | Self::Unsettled(path) => Some(path),
            Self::Value(read) => Some(&read.file),
            Self::Order(_) | Self::Package(..) => None,
        }
    }

    /// Whether the answer takes the bytes of a file.
    pub fn is_of_bytes(&self) -> bool {
        matches!(self, Self::Content(_) | Self::Code(_) | Self::Cells(_) | Self::Value(_))
    }
}

/// The first line is what users see. Any list follows on further lines.
impl fmt::Display for Read {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Modules(folder, names) => write!(f, "modules in {}\n{}", Escaped(folder), names.join(" ")),
            Self::Matches(folder, patterns) => write!(f, "matches in {}\n{}", Escaped(folder), patterns.join(" ")),
            Self::Order(paths) => {
                f.write_str(ORDER)?;
                paths.iter().try_for_each(|path| write!(f, "\n{}", Escaped(path)))
            }
            Self::Value(read) => read.fmt(f),
            Self::Package(name, None) => write!(f, "package {name}"),
            Self::Package(name, Some(folder)) => write!(f, "package {name} in {}", Escaped(folder)),
            _ => {
                let kind = std::mem::discriminant(self);
                let found = WORDS.iter().find(|(_, make)| std::mem::discriminant(&make(PathBuf::new())) == kind);
                let ((word, _), path) = found.zip(self.path()).ok_or(fmt::Error)?;
                write!(f, "{word}{}", Escaped(path))
            }
        }
    }
}

impl FromStr for Read {
    type Err = String;

    fn from_str(subject: &str) -> Result<Self, String> {
        for (word, make) in [("modules in ", Self::Modules as fn(_, _) -> _), ("matches in ", Self::Matches)] {
            if let Some((folder, list)) = subject.strip_prefix(word).and_then(|rest| rest.split_once('\n')) {
                return Ok(make(unescaped(folder), list.split_whitespace().map(str::to_owned).collect()));
            }
        }
        if let Some(read) = ValueRead::from_subject(subject) {
            return Ok(Self::Value(Box::new(read)));
        }
        if let Some(paths) = subject.strip_prefix(ORDER) {
            return Ok(Self::Order(paths.split('\n').skip(1).map(unescaped).collect()));
        }
        if let Some(package) = subject.strip_prefix("package ") {
            return Ok(match package.split_once(" in ") {
                Some((name, folder)) => Self::Package(name.to_owned(), Some(unescaped(folder))),
                None => Self::Package(package.to_owned(), None),
            });
        }
        let read = WORDS.iter().find_map(|(word, make)| Some(make(unescaped(subject.strip_prefix(word)?))));
        read.ok_or_else(|| format!("`{subject}` is no read"))
    }
}

impl From<Read> for String {
    fn from(read: Read) -> Self {
        read.to_string()
    }
}

impl TryFrom<String> for Read {
    type Error = String;

    fn try_from(subject: String) -> Result<Self, String> {
        subject.parse()
    }
}

/// A path as one line of text. Backslashes, control codes and bytes that are not UTF-8 are written as `\xff`.
pub struct Escaped<'a>(pub &'a Path);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.as_os_str().is_empty() {
            return f.write_char('.');
        }
        for chunk in self.0.as_os_str().as_encoded_bytes().utf8_chunks() {
            for character in chunk.valid().chars() {
                if character == '\\' || character.is_ascii_control() {
                    write!(f, "\\x{:02x}", u32::from(character))?;
                } else {
                    f.write_char(character)?;
                }
            }
            chunk.invalid().iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))?;
        }
        Ok(())
    }
}

fn unescaped(text: &str) -> PathBuf {
    if text == "." {
        return PathBuf::new();
    }
    let mut pieces = text.split("\\x");
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        let (hex, rest) = piece.split_at_checked(2).unwrap_or_default();
        bytes.extend(u8::from_str_radix(hex, 16));
        bytes.extend(rest.as_bytes());
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn any_path() -> impl Strategy<Value = PathBuf> {
        let bytes = prop::collection::vec(prop::sample::select(b"a/ \n\\x41\xff\xc3\xa9in".to_vec()), 0..9);
        bytes.prop_map(|bytes| OsString::from_vec(bytes).into())
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn every_read_comes_back_from_its_subject(path in any_path(), other in any_path()) {
            let lists = [
                Read::Modules(path.clone(), vec!["a".into(), "b".into()]),
                Read::Matches(path.clone(), vec!["*.csv".into()]),
                Read::Order(vec![path.clone(), other]),
                Read::Package("in".into(), Some(path.clone())),
                Read::Package("numpy".into(), None),
                Read::Value(Box::new(ValueRead {
                    file: "a b.yaml".into(),
                    keys: vec![path.to_string_lossy().into_owned()],
                    extent: crate::Extent::Keys,
                    is_param: true,
                })),
            ];
            for read in WORDS.map(|(_, make)| make(path.clone())).into_iter().chain(lists) {
                prop_assert_eq!(read.to_string().parse(), Ok(read));
            }
        }

        #[test]
        fn no_subject_from_a_remote_is_a_crash(start in 0..WORDS.len(), rest in r"[\\xé0f\n ]{0,8}") {
            let subject = format!("{}{rest}", WORDS[start].0);
            prop_assert!(subject.parse::<Read>().is_ok());
            prop_assert!(rest.parse::<Read>().is_err());
        }
    }
}
