//! Reads as much of Gherkin as the TCK uses, and expands each outline into its scenarios.

use std::path::{Path, PathBuf};

pub type Table = Vec<Vec<String>>;

#[derive(Clone, Default)]
pub struct Scenario {
    /// Such as `Match1 [3]`, and for a row of examples, `Match1 [3] #2`.
    pub id: String,
    pub title: String,
    pub steps: Vec<Step>,
}

#[derive(Clone, Default)]
pub struct Step {
    /// Without `Given`, `When`, `Then` or `And`.
    pub text: String,
    /// What stands between `"""`.
    pub block: String,
    pub table: Table,
}

/// Those of all features under the folder, at any depth.
pub fn scenarios(folder: &Path) -> Vec<Scenario> {
    let entries = std::fs::read_dir(folder).expect("the folder of the TCK");
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.expect("an entry").path()).collect();
    paths.sort();
    let read = |path: PathBuf| match path.extension() {
        _ if path.is_dir() => scenarios(&path),
        Some(extension) if extension == "feature" => {
            let text = std::fs::read_to_string(&path).expect("a feature");
            feature(&path.file_stem().unwrap_or_default().to_string_lossy(), &text)
        }
        _ => Vec::new(),
    };
    paths.into_iter().flat_map(read).collect()
}

pub fn feature(name: &str, text: &str) -> Vec<Scenario> {
    // The first is the background. A step without text holds examples.
    let mut outlines = vec![Scenario::default()];
    let mut lines = text.lines();
    while let Some(line) = lines.next().map(str::trim) {
        let steps = &mut outlines.last_mut().expect("the background").steps;
        match line.split_once(' ').unwrap_or((line, "")) {
            ("Scenario:" | "Scenario", rest) => {
                let rest = rest.trim_start_matches("Outline:").trim();
                let (number, title) = rest.split_once(' ').unwrap_or((rest, ""));
                let (id, steps) = (format!("{name} {number}"), outlines[0].steps.clone());
                outlines.push(Scenario { id, title: title.into(), steps });
            }
            ("Given" | "When" | "Then" | "And" | "But", text) => {
                steps.push(Step { text: text.trim_end_matches('#').into(), ..Step::default() });
            }
            ("Examples:", _) => steps.push(Step::default()),
            ("\"\"\"", _) => {
                let block = lines.by_ref().map(str::trim).take_while(|line| *line != "\"\"\"");
                steps.last_mut().expect("a step").block = block.collect::<Vec<_>>().join("\n");
            }
            _ if line.starts_with('|') => steps.last_mut().expect("a step").table.push(cells(line)),
            _ => {}
        }
    }
    outlines.into_iter().skip(1).flat_map(expand).collect()
}

fn cells(line: &str) -> Vec<String> {
    let (mut cells, mut cell) = (Vec::new(), String::new());
    let mut letters = line.chars().skip(1);
    while let Some(letter) = letters.next() {
        match letter {
            '|' => cells.push(std::mem::take(&mut cell).trim().to_owned()),
            '\\' => match letters.next() {
                Some(escaped @ ('|' | '\\')) => cell.push(escaped),
                other => cell.extend(['\\'].into_iter().chain(other)),
            },
            _ => cell.push(letter),
        }
    }
    cells
}

fn expand(mut outline: Scenario) -> Vec<Scenario> {
    let examples: Vec<Step> = outline.steps.extract_if(.., |step| step.text.is_empty()).collect();
    if examples.is_empty() {
        return vec![outline];
    }
    let rows = examples.iter().flat_map(|it| it.table[1..].iter().map(|row| (&it.table[0], row)));
    let scenario = |(index, (names, values)): (usize, (&Vec<String>, &Vec<String>))| {
        let fill = |text: &String| {
            let pairs = names.iter().zip(values);
            pairs
                .fold(text.clone(), |text, (name, value)| text.replace(&format!("<{name}>"), value))
        };
        let step = |step: &Step| Step {
            text: fill(&step.text),
            block: fill(&step.block),
            table: step.table.iter().map(|row| row.iter().map(fill).collect()).collect(),
        };
        Scenario {
            id: format!("{} #{}", outline.id, index + 1),
            title: fill(&outline.title),
            steps: outline.steps.iter().map(step).collect(),
        }
    };
    rows.enumerate().map(scenario).collect()
}
