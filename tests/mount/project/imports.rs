//! Which source file imports which. A name counts for the file that defines it, however many
//! re-exports lie between.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// The parts of a path such as `super::a::B`.
type Names = Vec<String>;

/// A path in the source, and the name that it would bring into scope after `use`.
struct Mention {
    names: Names,
    alias: String,
}

#[derive(Default)]
struct File {
    path: String,
    /// What its `use` items bring into scope.
    scope: BTreeMap<String, Names>,
    /// The paths that it relies on, outside its tests. To re-export a name is not to rely on it.
    needs: Vec<Names>,
    /// Every path in it, tests included.
    mentions: Vec<Mention>,
    /// A `mod.rs` that only declares, re-exports and defines the layer's error.
    is_front: bool,
}

/// The files, by the paths of their modules.
pub struct Tree(BTreeMap<Names, File>);

/// Paths are relative to `src/`.
pub fn layer_of(path: &str) -> &str {
    path.split(['/', '.']).next().unwrap()
}

fn module_of(path: &str) -> Names {
    let path = path.trim_end_matches(".rs").trim_end_matches("/mod");
    path.split('/').map(String::from).collect()
}

impl Tree {
    pub fn new<'a>(files: impl IntoIterator<Item = (&'a str, String)>) -> Self {
        let parse = |(path, text): (&str, String)| (module_of(path), File::parse(path, &text));
        Self(files.into_iter().map(parse).collect())
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        self.0.values().map(|file| file.path.as_str())
    }

    pub fn names_crate(&self, path: &str, name: &str) -> bool {
        self.seconds_after(path, name).next().is_some()
    }

    pub fn layers_named_by<'a>(&'a self, path: &str) -> BTreeSet<&'a str> {
        let imported = self.imports(path).into_iter().map(layer_of);
        imported.chain(self.seconds_after(path, "crate")).collect()
    }

    /// The second name of each path in the file that starts with `first`.
    fn seconds_after(&self, path: &str, first: &str) -> impl Iterator<Item = &str> {
        let mentions = self.0[&module_of(path)].mentions.iter();
        let matching = mentions.filter(move |mention| mention.names[0] == first);
        matching.filter_map(|mention| Some(mention.names.get(1)?.as_str()))
    }

    fn imports(&self, path: &str) -> BTreeSet<&str> {
        let module = module_of(path);
        let needs = self.0[&module].needs.iter();
        let files = needs.filter_map(|names| self.defining(module.clone(), names));
        files.filter(|other| *other != path).collect()
    }

    /// The file that defines `names`, as seen from `module`. Another crate's names count for the
    /// file that brings them in.
    fn defining(&self, mut module: Names, names: &[String]) -> Option<&str> {
        for (index, name) in names.iter().enumerate() {
            let child = [&module[..], std::slice::from_ref(name)].concat();
            match name.as_str() {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                "self" => {}
                _ if self.0.contains_key(&child) => module = child,
                _ => match self.0.get(&module)?.scope.get(name) {
                    Some(source) if source[0] != *name => {
                        return self.defining(module, &[source, &names[index + 1..]].concat());
                    }
                    _ => break,
                },
            }
        }
        Some(&self.0.get(&module)?.path)
    }
}

/// The shortest circle through each file that is in one. Each file imports the next.
pub fn circles(tree: &Tree) -> Vec<Vec<String>> {
    let files = tree.0.values().filter(|file| !file.is_front);
    let imports: BTreeMap<_, _> = files
        .map(|file| (file.path.as_str(), tree.imports(&file.path)))
        .collect();
    let shortest_through = |start: &&str| {
        let mut trails = VecDeque::from([vec![start.to_string()]]);
        let mut seen = BTreeSet::new();
        while let Some(mut trail) = trails.pop_front() {
            for next in imports.get(trail.last()?.as_str()).into_iter().flatten() {
                if next == start {
                    let first = (0..trail.len()).min_by_key(|&index| &trail[index])?;
                    trail.rotate_left(first);
                    return Some(trail);
                }
                if seen.insert(next) {
                    trails.push_back([&trail[..], &[next.to_string()]].concat());
                }
            }
        }
        None
    };
    let circles: BTreeSet<_> = imports.keys().filter_map(shortest_through).collect();
    circles.into_iter().collect()
}

impl File {
    fn parse(path: &str, text: &str) -> Self {
        let tokens = Vec::from_iter(text.parse::<TokenStream>().unwrap());
        let mut file = Self {
            path: path.into(),
            mentions: mentions(&tokens, &[]),
            is_front: path.ends_with("/mod.rs"),
            ..Self::default()
        };
        let mut in_code = Vec::new();
        // A `use` ends only at its semicolon, but the stray one that this leaves does no harm.
        let ends_item = |token: &TokenTree| match token {
            TokenTree::Group(group) => group.delimiter() == Delimiter::Brace,
            _ => token.to_string() == ";",
        };
        for item in tokens.split_inclusive(ends_item) {
            let heading = Vec::from_iter(item[..item.len() - 1].iter().map(|it| it.to_string()));
            let has = |word: &str| heading.iter().any(|it| it.replace(' ', "") == word);
            if heading.is_empty() || has("[cfg(test)]") || has("mod") {
                continue;
            }
            match heading.iter().position(|word| word == "use") {
                Some(keyword) if !has("fn") => {
                    for Mention { names, alias } in mentions(&item[keyword + 1..], &[]) {
                        file.needs.extend((!has("pub")).then(|| names.clone()));
                        file.scope.insert(alias, names);
                    }
                }
                _ => {
                    file.is_front &= !has("fn") && (has("Error") || has("Result"));
                    in_code.extend(mentions(item, &[]).into_iter().map(|it| it.names));
                }
            }
        }
        // A lone name that no `use` brought in is a variable, even if a module shares it.
        in_code.retain(|names| names.len() > 1 || file.scope.contains_key(&names[0]));
        file.needs.extend(in_code);
        file
    }
}

/// Every path in `tokens`, with groups such as `a::{b, c::D}` spelt out.
fn mentions(mut tokens: &[TokenTree], prefix: &[String]) -> Vec<Mention> {
    use TokenTree::{Group, Ident, Punct};
    let mut found = Vec::new();
    let mut names = prefix.to_vec();
    while let Some(token) = tokens.split_off_first() {
        match (token, tokens) {
            (Ident(name), [Punct(first), Punct(second), Ident(_) | Group(_), ..])
                if [first.as_char(), second.as_char()] == [':'; 2] =>
            {
                names.push(name.to_string());
                tokens = &tokens[2..];
                continue;
            }
            (Ident(name), after) => {
                names.extend((name != "self" || names.is_empty()).then(|| name.to_string()));
                let alias = match after {
                    [Ident(keyword), Ident(alias), ..] if keyword == "as" => {
                        tokens = &tokens[2..];
                        alias.to_string()
                    }
                    _ => names.last().unwrap().clone(),
                };
                found.push(Mention { names, alias });
            }
            (Group(group), _) => found.extend(mentions(&Vec::from_iter(group.stream()), &names)),
            _ => {}
        }
        names = prefix.to_vec();
    }
    found
}
