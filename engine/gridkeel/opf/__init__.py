"""The optimal power flow, and the methods that propose a dispatch to the gate."""
