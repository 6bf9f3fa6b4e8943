# Runs a command with net-ssh, the client inside beaker.

require "net/ssh"

port, user, key, known_hosts, command = ARGV
options = {
  port: Integer(port), keys: [key], user_known_hosts_file: known_hosts, verify_host_key: :always,
  config: false, use_agent: false, non_interactive: true
}
output = Net::SSH.start("localhost", user, options) { |ssh| ssh.exec!(command) }
print output
exit output.exitstatus
