//! The command line: an operator's commands, and then the laboratory's.

use anyhow::Result;

use crate::{commands, lab};

const AFTER_HELP: &str = "\
The commands from simulate to experiments study the protocol. An operator needs none of them.

Start with:
  wonderboom devnet";

/// An Ethereum consensus client in which every validator votes in every slot, and blocks are final
/// after two.
#[derive(clap::Parser)]
#[command(name = "wonderboom", version, after_help = AFTER_HELP)]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    #[command(flatten)]
    Operator(Box<commands::Command>),
    #[command(flatten)]
    Lab(lab::commands::Command),
}

impl Cli {
    pub(crate) fn run(self) -> Result<()> {
        match self.command {
            Command::Operator(command) => command.run(),
            Command::Lab(command) => command.run(),
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::error::ErrorKind;
    use clap::{CommandFactory, Parser};

    use super::Cli;

    fn parse(line: &str) -> Result<Cli, clap::Error> {
        Cli::try_parse_from(line.split_whitespace().take_while(|word| *word != ">"))
    }

    fn help(line: &str) -> String {
        let error = parse(line).err().unwrap();
        assert_eq!(error.kind(), ErrorKind::DisplayHelp);
        error.to_string()
    }

    /// The flags that a piece of help lists.
    fn flags(help: &str) -> Vec<&str> {
        help.lines()
            .filter_map(|line| line.split_whitespace().next())
            .filter(|word| word.starts_with("--"))
            .collect()
    }

    #[test]
    fn the_examples_in_the_help_are_valid() {
        let help: Vec<_> = Cli::command()
            .get_subcommands()
            .map(|command| command.get_after_help().unwrap().to_string())
            .collect();
        let examples: Vec<_> = help
            .iter()
            .flat_map(|text| text.lines())
            .filter(|line| line.starts_with("  wonderboom"))
            .collect();
        assert!(examples.len() > 10);
        for example in examples {
            assert!(parse(example).is_ok(), "{example}");
        }
    }

    #[test]
    fn the_help_lists_an_operators_commands_first() {
        let help = help("wonderboom --help");
        assert!(help.starts_with("An Ethereum consensus client"), "{help}");
        let commands: Vec<_> = help
            .lines()
            .skip_while(|line| *line != "Commands:")
            .skip(1)
            .map_while(|line| line.split_whitespace().next())
            .collect();
        let expected = "devnet beacon-node validator-client gateway genesis slashing-protection \
                        transition completions simulate plan analyze attack experiments help";
        assert_eq!(commands.join(" "), expected);
    }

    #[test]
    fn attack_flags_come_last_under_their_own_heading() {
        for (command, about, lab_flags) in [
            ("bn", "Run a beacon node", vec!["--attack"]),
            (
                "gw",
                "Run a gateway",
                vec!["--attack", "--faulty-keys", "--victims"],
            ),
            (
                "devnet",
                "Start a local network",
                vec!["--byzantine", "--attack"],
            ),
        ] {
            for help_flag in ["-h", "--help"] {
                let help = help(&format!("wonderboom {command} {help_flag}"));
                let (operators, lab) = help.split_once("\nLaboratory (devnets only):\n").unwrap();
                assert!(operators.starts_with(about), "{help}");
                assert!(flags(operators).contains(&"--datadir"), "{help}");
                assert!(!operators.contains("attack"), "{help}");
                assert_eq!(flags(lab), lab_flags);
            }
        }
    }

    #[test]
    fn only_a_node_and_a_gateway_take_a_filter_for_library_logs() {
        let dirs = "--testnet-dir net --datadir dir";
        for command in ["bn", "gw"] {
            let line = format!("wonderboom {command} {dirs} --log-libraries");
            assert!(parse(&format!("{line} info,libp2p_gossipsub=debug,discv5=off")).is_ok());
            assert!(parse(&format!("{line} discv5=loud")).is_err());
        }
        assert!(!help("wonderboom vc --help").contains("--log-libraries"));
    }

    #[test]
    fn a_node_and_a_gateway_take_an_attack() {
        let node = "wonderboom bn --testnet-dir net --datadir bn";
        assert!(parse(&format!("{node} --attack paper")).is_ok());
        assert!(parse(&format!("{node} --attack unknown")).is_err());

        let gateway = "wonderboom gw --testnet-dir net --datadir gw";
        let keys = "--faulty-keys 8..12 --victims 0..4";
        assert!(parse(&format!("{gateway} --attack paper {keys}")).is_ok());
        assert!(parse(&format!("{gateway} --attack paper")).is_err());
        assert!(parse(&format!("{gateway} {keys}")).is_err());
    }
}
