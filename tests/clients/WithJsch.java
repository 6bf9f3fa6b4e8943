import com.jcraft.jsch.ChannelExec;
import com.jcraft.jsch.ChannelSftp;
import com.jcraft.jsch.JSch;
import com.jcraft.jsch.Session;
import java.io.InputStream;

/** Runs a command with JSch, after it has uploaded the known hosts by SFTP. */
class WithJsch {
    public static void main(String[] args) throws Exception {
        String port = args[0], user = args[1], key = args[2], knownHosts = args[3];
        JSch jsch = new JSch();
        jsch.addIdentity(key);
        jsch.setKnownHosts(knownHosts);
        Session session = jsch.getSession(user, "localhost", Integer.parseInt(port));
        session.setConfig("StrictHostKeyChecking", "yes");
        session.setDaemonThread(true);
        session.connect();

        ChannelSftp sftp = (ChannelSftp) session.openChannel("sftp");
        sftp.connect();
        sftp.put(knownHosts, "uploaded");

        ChannelExec exec = (ChannelExec) session.openChannel("exec");
        exec.setCommand(args[4]);
        InputStream output = exec.getInputStream();
        exec.connect();
        output.transferTo(System.out);
        while (!exec.isClosed()) {
            Thread.sleep(10);
        }
        System.exit(exec.getExitStatus());
    }
}
