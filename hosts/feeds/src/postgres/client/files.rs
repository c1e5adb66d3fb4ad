//! libpq's password file and connection service file.

use std::path::Path;
use std::{fs, io};

use super::conninfo::{Parameters, keyword};
use crate::fault::{Fault, Result};

/// `None` if there is no such file.
fn read(path: &Path) -> Result<Option<String>> {
    let bytes = match fs::read(path) {
        Ok(bytes) => bytes,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => {
            return Err(Fault::lasting(format!("cannot read {}: {error}", path.display())));
        }
    };
    if bytes.contains(&0) {
        return Err(Fault::lasting(format!("{} is not UTF-8; save it as that", path.display())));
    }
    Ok(Some(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').to_owned()))
}

fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.split_inclusive('\n').flat_map(|line| line.trim_end_matches(['\r', '\n']).split('\r'))
}

/// The password on the first line that matches host, port, database and user.
pub(super) fn password(path: &Path, wanted: [&str; 4]) -> Result<Option<String>> {
    let Some(text) = read(path)? else { return Ok(None) };
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::mode(&fs::metadata(path)?) & 0o077 != 0 {
        let path = path.display();
        return Err(Fault::lasting(format!("others can read {path}; run: chmod 600 {path}")));
    }
    Ok(lines(&text).filter(|line| !line.starts_with('#')).find_map(|line| {
        let mut fields = split_fields(line).into_iter();
        let fits = |wanted: &&str| fields.next().is_some_and(|f| f == "*" || f == *wanted);
        wanted.iter().all(fits).then(|| fields.next()).flatten()
    }))
}

fn split_fields(line: &str) -> Vec<String> {
    let (mut fields, mut field) = (Vec::new(), String::new());
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match character {
            '\\' => field.push(characters.next().unwrap_or('\\')),
            ':' => fields.push(std::mem::take(&mut field)),
            other => field.push(other),
        }
    }
    fields.push(field);
    fields
}

/// The parameters in section `name`, if the file has that section.
pub(super) fn service(path: &Path, name: &str) -> Result<Option<Parameters>> {
    let Some(text) = read(path)? else { return Ok(None) };
    let header = format!("[{name}]");
    let mut rest = lines(&text).map(str::trim).zip(1..);
    if !rest.any(|(line, _)| line.starts_with(&header)) {
        return Ok(None);
    }
    let mut parameters = Parameters::new();
    for (line, number) in rest.take_while(|(line, _)| !line.starts_with('[')) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let pair = line.split_once('=').and_then(|(name, value)| Some((keyword(name)?, value)));
        let (keyword, value) = pair.ok_or_else(|| {
            Fault::lasting(format!("line {number} of {} is not keyword=value", path.display()))
        })?;
        parameters.entry(keyword).or_insert_with(|| value.to_owned());
    }
    Ok(Some(parameters))
}

#[cfg(test)]
mod tests {
    use tempfile::NamedTempFile;

    use super::*;

    fn file(text: impl AsRef<[u8]>) -> NamedTempFile {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, text).unwrap();
        file
    }

    #[test]
    fn password_comes_from_the_first_matching_line() {
        let file =
            file("\u{feff}a:1:d:u:one\r\n#*:*:*:*:no\nb:*:*:u:t\\:w\\\\o \nb:1:d:u:late\nc:1");
        let find = |host| password(file.path(), [host, "1", "d", "u"]).unwrap();
        assert_eq!(find("a").as_deref(), Some("one"));
        assert_eq!(find("b").as_deref(), Some("t:w\\o "));
        assert_eq!(find("c"), None);
    }

    #[cfg(unix)]
    #[test]
    fn password_file_that_others_can_read_is_refused() {
        use std::os::unix::fs::PermissionsExt;
        let file = file("*:*:*:*:secret");
        fs::set_permissions(&file, fs::Permissions::from_mode(0o644)).unwrap();
        assert!(password(file.path(), [""; 4]).unwrap_err().message.contains("chmod 600"));
    }

    #[test]
    fn service_reads_only_its_section() {
        let file = file("[a]\nhost=one\n\n# note\n port=7\r\n[b]\nhost=two\nhunter\n");
        let expected = Parameters::from([("host", "one".into()), ("port", "7".into())]);
        assert_eq!(service(file.path(), "a").unwrap(), Some(expected));
        assert_eq!(service(file.path(), "c").unwrap(), None);
        let message = service(file.path(), "b").unwrap_err().message;
        assert!(message.starts_with("line 8 of") && !message.contains("hunter"), "{message}");
    }

    #[test]
    fn utf16_is_refused_by_name() {
        let file = file(b"\xff\xfe[\0a\0]\0");
        assert!(service(file.path(), "a").unwrap_err().message.contains("not UTF-8"));
    }
}
