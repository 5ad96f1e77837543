"""What the network is: links, hosts, capacities, load, ordinary forwarding, and the view that algorithms route on."""
